# A sender and several receivers, each behind its own loss. docs/docker.md explains the variables.
#
#   SEND=~/photos RECEIVERS=5 LOSS="0 10 50" RATE=200M docker compose up --build
services:
  sender:
    image: ripplecast
    build:
      context: .
      target: runtime
      args: [BASE_IMAGE]
    # No segmentation offload: it would cross the bridge, and be lost, in whole batches.
    command: send /send/content --rate ${RATE:-100M} --until-receivers ${RECEIVERS:-3} --io batched
    volumes:
      - type: bind
        source: ${SEND:-./docs}
        target: /send/content
        read_only: true
    cap_drop: [ALL]

  receiver:
    image: ripplecast-test
    build:
      context: .
      target: test
      args: [BASE_IMAGE]
    command: lossy-receiver --report --timeout 120
    environment:
      LOSS: ${LOSS:-0 10 30}
    deploy:
      replicas: ${RECEIVERS:-3}
    cap_add: [NET_ADMIN]
    depends_on: [sender]

networks:
  # Private because it has no gateway. With `internal: true`, Docker's firewall would drop multicast.
  default:
    driver_opts:
      com.docker.network.bridge.inhibit_ipv4: "true"
      com.docker.network.bridge.enable_ip_masquerade: "false"

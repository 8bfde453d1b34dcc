"""The doctor names each fault's fix, and where that is a command, the command cures it."""

import pytest

pytestmark = pytest.mark.only("namespaces")


def examine(lan, host, *arguments, code):
    doctor = lan.start(host, "doctor", "--timeout", 0.7, *arguments).wait(code)
    return {finding["check"]: finding for finding in doctor.events("finding")}


def set_reverse_path_filter(host, level):
    host.run("sh", "-c", f"echo {level} | tee /proc/sys/net/ipv4/conf/*/rp_filter")


def on_air(lan, *arguments):
    source = lan.host("sender")
    lan.send(source, "--rate", "10M", *arguments)
    return source


def test_a_healthy_network(lan):
    source, host = on_air(lan), lan.host("patient")
    set_reverse_path_filter(host, 0)
    findings = examine(lan, host, code=0)
    assert findings.keys() >= {"interface", "route", "mtu", "buffer", "reverse_path", "listen"}
    del findings["buffer"]  # its size is the real machine's setting
    assert {finding["status"] for finding in findings.values()} == {"ok"}
    assert f"files from {source.address}" in findings["listen"]["message"]


def test_no_sender(lan):
    assert "start a sender" in examine(lan, lan.host("patient"), code=3)["listen"]["fix"]


@pytest.mark.parametrize("arguments", [("--interface", "eth0"), ()], ids=["named", "not named"])
def test_a_link_that_is_down(lan, arguments):
    host = lan.host("patient")
    host.ip("link set dev eth0 down")
    findings = examine(lan, host, *arguments, code=1)
    assert any("ip link set eth0 up" in (finding["fix"] or "") for finding in findings.values()), findings


def test_a_cable_that_is_out(lan):
    host = lan.host("patient")
    lan.network.switch.ip(f"link set dev {host.port} down")
    assert "check the cable" in examine(lan, host, "--interface", "eth0", code=1)["interface"]["fix"]


def test_no_route(lan):
    on_air(lan)
    host = lan.host("patient", routed=False)
    host.ip("link add name eth1 up type veth peer name eth2", "link set dev eth2 up")
    route = examine(lan, host, code=1)["route"]
    assert route["status"] == "fail"
    assert "name an interface" in route["fix"]
    assert "eth0" in route["fix"]
    examine(lan, host, "--interface", "eth0", code=0)


def test_a_small_mtu(lan):
    assert examine(lan, lan.host("patient", mtu=1280), code=3)["mtu"]["fix"] == "send with --mtu 1280"


def test_a_strict_reverse_path_filter(lan):
    source, host = on_air(lan), lan.host("patient")
    set_reverse_path_filter(host, 1)
    host.ip(
        "link add name eth1 up type veth peer name eth2",
        "link set dev eth2 up",
        f"route add {source.address} dev eth1",
    )
    findings = examine(lan, host, code=1)
    assert findings["reverse_path"]["status"] == "fail"
    host.run("sh", "-c", findings["reverse_path"]["fix"])
    assert examine(lan, host, code=0)["reverse_path"]["status"] == "ok"


def test_a_wrong_or_missing_key(lan):
    host = lan.host("patient")
    key = lan.keygen(host, "key")
    on_air(lan, "--key-file", key)
    wrong = examine(lan, host, "--key-file", lan.keygen(host, "other-key"), code=3)["listen"]
    assert "the key looks wrong" in wrong["message"]
    assert "--key-file" in wrong["fix"]
    assert "give the sender's key" in examine(lan, host, code=3)["listen"]["fix"]
    examine(lan, host, "--key-file", key, code=0)

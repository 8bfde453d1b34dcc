"""The same hosts and bridge as in namespaces.py, with a container for each.

Every container has `--network none`, and the bridge lives in one of them. Docker's own bridge would not do:
it belongs to the real machine, which a test may not reconfigure.
"""

import os
import secrets
import shutil
import subprocess
from pathlib import Path

from tests.network.namespaces import HOLD, Network, NetworkError, Node, run

PROJECT = Path(__file__).parents[2]
IMAGES = {"test": "ripplecast-test", "runtime": "ripplecast"}


def build_images():
    if not shutil.which("docker"):
        raise NetworkError("install Docker first: there is no 'docker' command")
    try:
        run("docker", "version")
    except NetworkError as error:
        raise NetworkError(f"a running Docker engine is needed: {error}") from None
    for target, tag in IMAGES.items():
        run("docker", "build", "--build-arg", "BASE_IMAGE", "--target", target, "--tag", tag, PROJECT)


def remove_container(name):
    subprocess.run(["docker", "rm", "--force", name], capture_output=True)


class ContainerNetwork(Network):
    """Every container sees `folder` at the same path. All share the switch's process ids."""

    python = "python"
    # Without NET_ADMIN, and so that what is stored in the folder is ours to remove.
    as_user = (
        "setpriv",
        f"--reuid={os.getuid()}",
        f"--regid={os.getgid()}",
        "--clear-groups",
        "--bounding-set=-net_admin",
    )

    def __init__(self, folder):
        self._folder, self._prefix = folder, f"ripplecast-{secrets.token_hex(4)}"
        super().__init__()

    def _open_container(self, name, *options):
        container = f"{self._prefix}-{name}"
        self.callback(remove_container, container)
        pid = self._hold(
            *("docker", "run", "--rm", "--interactive", "--name", container, "--hostname", name),
            *("--network", "none", "--cap-add", "NET_ADMIN", "--volume", f"{self._folder}:{self._folder}"),
            *(*options, IMAGES["test"], *HOLD),
        )
        return Node(name, pid, ("docker", "exec", "--interactive", container))

    def _open_switch(self):
        return self._open_container("switch")

    def _open_host(self, name):
        return self._open_container(name, "--pid", f"container:{self._prefix}-switch")

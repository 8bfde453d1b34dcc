import pytest

pytest.register_assert_rewrite("tests.network.lan")

from tests.network.containers import ContainerNetwork, build_images  # noqa: E402
from tests.network.lan import Lan  # noqa: E402
from tests.network.namespaces import Network, NetworkError  # noqa: E402


def pytest_addoption(parser):
    parser.addoption(
        "--hosts", choices=("namespaces", "docker"), default="namespaces", help="what the hosts are made of"
    )


def pytest_configure(config):
    config.addinivalue_line("markers", "only(hosts): the test belongs to one kind of --hosts")


def pytest_collection_modifyitems(config, items):
    hosts = config.getoption("--hosts")
    others = [item for item in items if any(mark.args != (hosts,) for mark in item.iter_markers("only"))]
    config.hook.pytest_deselected(items=others)
    items[:] = [item for item in items if item not in others]


def open_network(config, folder):
    return ContainerNetwork(folder) if config.getoption("--hosts") == "docker" else Network()


@pytest.hookimpl(tryfirst=True)
def pytest_runtestloop(session):
    """Before any test and its time limit: a missing requirement ends the run with one line."""
    if session.config.option.collectonly:
        return
    try:
        if session.config.getoption("--hosts") == "docker":
            build_images()
        with open_network(session.config, session.path) as network:
            network.add_host("trial").lose(0.5)
    except NetworkError as error:
        pytest.exit(str(error), returncode=1)


@pytest.fixture(autouse=True)
def _stay_on_this_machine():
    """Hosts have no way out, so they use the product's own defaults."""


@pytest.fixture
def lan(request, tmp_path):
    with open_network(request.config, tmp_path) as network:
        yield Lan(network, tmp_path)
    for path in tmp_path.rglob("*.bin"):  # the logs stay
        path.unlink()

import os
import shutil
from contextlib import closing
from pathlib import Path

import pytest

for _name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_name, "1")


def pytest_collection_modifyitems(items):
    """Start with the slowest files, so that no worker is left to finish them alone."""
    items.sort(key=lambda item: item.path.name not in ("test_docs.py", "test_packaging.py"))


def missing(reason):
    """Skip for want of something; in CI, where everything is installed, fail."""
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of public feeders, recordings and cases."""
    folder = os.environ.get("GRIDLOOP_TEST_DATA")
    if not folder:
        missing("GRIDLOOP_TEST_DATA is not set")
    for root in (Path(folder).resolve(), Path(folder).resolve().parent):
        if (root / "data" / "feeders").is_dir():
            return root
    pytest.fail(f"GRIDLOOP_TEST_DATA={folder} holds no data/feeders")


@pytest.fixture(scope="session")
def program():
    """Find a system program by name, such as a server or a browser."""

    def find(name):
        path = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin"])
        return shutil.which(name, path=path) or missing(f"{name} is not installed")

    return find


@pytest.fixture(scope="session")
def _ocpp_rpc(program):
    from support.ocpp import FOLDER, Node

    if not (FOLDER / "node_modules" / "ocpp-rpc").is_dir():
        missing("ocpp-rpc is not installed: run `npm ci --prefix tests/counterparts`")
    with closing(Node(program("node"))) as node:
        yield node


@pytest.fixture
def node(_ocpp_rpc):
    """Hosts peers of npm's `ocpp-rpc`. The test fails if one sees a message that is not OCPP."""
    yield _ocpp_rpc
    _ocpp_rpc.finish_test()

"""These tests install units and use cgroups, so they run only in the VM: see ./run."""

import os
from contextlib import closing

import pytest

from tests.support.daemon import Daemon

collect_ignore_glob = [] if os.environ.get("SBXD_TEST_VM") else ["test_*.py"]


@pytest.fixture(scope="session")
def daemon():
    """Under emulation a daemon is slow to start, and warm sandboxes take the only core."""
    env = {"SBXD_ALLOW_NO_SANDBOX": "1"}
    with closing(Daemon(env, config="[daemon]\npool_size = 0\n")) as shared:
        yield shared

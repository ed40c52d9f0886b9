"""The VM is what the other tests take it for."""

import os
from pathlib import Path


def test_an_ordinary_user_in_a_login_session():
    assert os.geteuid() == 1000
    assert "/session-" in Path("/proc/self/cgroup").read_text()


def test_the_user_manager_has_the_controllers():
    manager = Path("/sys/fs/cgroup/user.slice/user-1000.slice/user@1000.service")
    assert {"cpu", "memory", "pids"} <= {*(manager / "cgroup.controllers").read_text().split()}


def test_the_security_modules_are_on():
    assert {"apparmor", "landlock"} <= {*Path("/sys/kernel/security/lsm").read_text().split(",")}

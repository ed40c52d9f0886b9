"""One command's life across every way in which a daemon can come and go under systemd."""

import os
import signal
import subprocess
from contextlib import closing
from pathlib import Path

import pytest

from tests.support import hogs
from tests.support.daemon import Daemon, until

UNITS = Path.home() / ".config/systemd/user"
ECHO = f'while read -r line; do echo "$line"; done; {hogs.memory(200)}'


def systemctl(*args):
    done = subprocess.run(["systemctl", "--user", *args], capture_output=True, text=True)
    return done.stdout.strip()


def service(name):
    return systemctl("show", "--value", "-p", name, "sbxd.service")


@pytest.fixture
def daemon():
    with closing(Daemon({"HOME": Path.home()}, config="[daemon]\npool_size = 0\n")) as own:
        own.state = own.root / 'the "state" 100% $HOME\\'
        own.env["SBXD_STATE_DIR"] = str(own.state)
        yield own


def ctl(daemon, action):
    done = daemon.ctl("daemon", action)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_install_crash_restart_stop_and_uninstall(daemon):
    assert str(UNITS / "sbxd.service") in ctl(daemon, "install")
    assert systemctl("is-enabled", "sbxd.socket") == "enabled"
    assert service("ActiveState") == "inactive"
    assert daemon.socket.stat().st_mode & 0o777 == 0o600

    status = daemon.call("daemon.status")  # the connection starts it
    assert (status["pid"], status["state_dir"]) == (int(service("MainPID")), str(daemon.state))
    until(lambda: service("SubState") == "running", "its readiness")
    root = Path(status["features"]["cgroup"]["path"])
    policy = {"max_memory_bytes": "64m"}
    id = daemon.call("process.start", command=ECHO, keep_stdin=True, policy=policy, agent="a")["id"]

    def carries_on(line):
        daemon.call("process.write", id=id, data=f"{line}\n")
        daemon.read_until(id, line)
        now = daemon.call("daemon.status")
        assert now["features"]["cgroup"]["path"] == str(root)
        return now["pid"]

    first = carries_on("installed")
    os.kill(first, signal.SIGKILL)
    until(lambda: service("NRestarts") == "1", "a restart that no client asked for")
    second = carries_on("killed")
    systemctl("restart", "sbxd.service")
    assert len({first, second, carries_on("restarted")}) == 3

    daemon.call("process.write", id=id, data="", eof=True)
    result = daemon.call("process.wait", id=id)
    assert result["stdout"] == "installed\nkilled\nrestarted\n"
    assert result["ended_by"] == "memory"
    assert result["enforcement"]["max_memory_bytes"] == "enforced"

    daemon.call("process.start", command="sleep 600", agent="a")
    assert list(root.glob("agents/a/_*"))
    ctl(daemon, "stop")
    until(lambda: not root.exists(), "the scope's removal")
    until(lambda: root.name not in systemctl("list-units", "--all"), "the unit's removal")
    until(lambda: service("ActiveState") == "inactive", "the service's end")
    assert not list(root.parent.glob("sbxd.service"))

    assert str(UNITS / "sbxd.socket") in ctl(daemon, "uninstall")
    assert not list(UNITS.rglob("sbxd.*"))
    assert service("LoadState") == "not-found"

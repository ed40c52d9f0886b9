"""A real sshd on loopback, with its own keys, configuration and home directory."""

import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path

import psutil

from tests.support import needs
from tests.support.daemon import SYSTEM_PATH, until

_CONFIG = """\
ListenAddress 127.0.0.1:{port}
HostKey {root}/host
AuthorizedKeysFile {root}/key.pub
PidFile {root}/pid
StrictModes no
UsePAM no
PasswordAuthentication no
KbdInteractiveAuthentication no
PermitUserRC no
AcceptEnv *
KexAlgorithms curve25519-sha256
SetEnv HOME={root}/home PATH={root}/home/bin:{path}
"""


def keygen(path):
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)


class Sshd:
    def __init__(self, without=()):
        """`without` names programs that this host lacks."""
        program = needs.program("sshd")
        for name in ("ssh", "rsync", "bwrap"):
            needs.program(name)
        self.root = Path(tempfile.mkdtemp(prefix="sbxd-sshd-")).resolve()
        self.home = self.root / "home"
        self.mirrors = self.home / ".cache/sbxd/mirrors"
        self.home.mkdir()
        for name in ("host", "key"):
            keygen(self.root / name)
        if os.geteuid() == 0:
            os.makedirs("/run/sshd", 0o755, exist_ok=True)  # its privilege separation wants it
        path = self._programs(without) if without else SYSTEM_PATH
        while not self._listen(program, path):
            assert "already in use" in self.log(), self.log()
        key = (self.root / "host.pub").read_text()
        (self.root / "known_hosts").write_text(f"[127.0.0.1]:{self.port} {key}")
        (self.root / "ssh_config").write_text("GlobalKnownHostsFile none\n")
        self.options = {
            "target": f"{pwd.getpwuid(os.geteuid()).pw_name}@127.0.0.1:{self.port}",
            "identity_file": f"{self.root}/key",
            "known_hosts_file": f"{self.root}/known_hosts",
            "config_file": f"{self.root}/ssh_config",
        }

    def _programs(self, without):
        (self.root / "bin").mkdir()
        for name in {*os.listdir("/usr/bin")} - {*without}:
            os.symlink(f"/usr/bin/{name}", self.root / "bin" / name)
        return self.root / "bin"

    def _variables(self):
        """sshd gives each terminal to the tty group, if there is one, and only root may."""
        if os.geteuid() == 0:
            return {}
        library = next(Path("/usr/lib").glob("*/libnss_wrapper.so"), None)
        (self.root / "group").write_text(f"users:x:{os.getegid()}:\n")
        return {
            "LD_PRELOAD": library or needs.missing("libnss-wrapper is not installed"),
            "NSS_WRAPPER_PASSWD": "/etc/passwd",
            "NSS_WRAPPER_GROUP": self.root / "group",
        }

    def _listen(self, program, path):
        """False if another process took the port first."""
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        config = self.root / "sshd_config"
        config.write_text(_CONFIG.format(port=self.port, root=self.root, path=path))
        (self.root / "log").write_text("")
        argv = [program, "-D", "-f", config, "-E", self.root / "log"]
        self.server = subprocess.Popen(argv, env=self._variables())
        until(lambda: "Server listening" in self.log() or self.server.poll() is not None, "sshd")
        return self.server.poll() is None

    def log(self):
        return (self.root / "log").read_text()

    def logins(self):
        return self.log().count("Accepted publickey")

    def connections(self):
        """The processes that serve clients."""
        found = []
        for process in psutil.Process(self.server.pid).children(recursive=True):
            with suppress(psutil.Error):
                if process.name().startswith("sshd"):
                    found.append(process)
        return found

    def close(self):
        self.server.terminate()
        self.server.wait()
        subprocess.run(["chmod", "-R", "u+rwX", self.home], capture_output=True)
        shutil.rmtree(self.root, ignore_errors=True)

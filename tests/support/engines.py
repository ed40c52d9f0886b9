"""Private container engines, and an image for them made of this machine's own programs."""

import io
import os
import re
import shutil
import signal
import subprocess
import tarfile
import tempfile
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import psutil

from tests.support import needs
from tests.support.daemon import SYSTEM_PATH, alive, until

IMAGE = "localhost/sbxd-test:latest"

# As in a Debian image. BusyBox stands in for the rest.
_PROGRAMS = "bash dash cat chmod dd env git ln ls mkdir mv readlink rm rmdir sleep stat stty"

# In namespaces of its own, with whatever dockerd would change of the machine covered over.
_DOCKERD = """
set -e
for path in /run /opt /etc/docker "$1/data"; do mount -n -t tmpfs tmpfs "$path"; done
for path in /proc/sys/kernel /proc/sys/fs; do mount -n -o bind,ro "$path" "$path"; done
busybox ip link set lo up
dockerd --host "unix://$1/docker.sock" --data-root "$1/data" --cgroup-parent "/$2" \
    --exec-opt native.cgroupdriver=cgroupfs --iptables=false --ip-masq=false --ip-forward=false \
    --userland-proxy=false &
wait
"""

_CONTAINERS_CONF = """
[containers]
env_host = true  # sbxd must not depend on this being off

[engine]
runtime = "runc"
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
"""


@cache
def rootfs():
    """A tarball."""
    busybox = needs.program("busybox")
    programs = {f"bin/{name}": needs.program(name) for name in (*_PROGRAMS.split(), "busybox")}
    linked = subprocess.run(["ldd", *programs.values()], capture_output=True, text=True).stdout
    libraries = {path[1:]: path for path in re.findall(r"(/\S+) \(0x", linked)}
    applets = subprocess.check_output([busybox, "--list"], text=True).split()
    links = {f"bin/{name}": "busybox" for name in applets if f"bin/{name}" not in programs}
    links |= {"bin/sh": "dash", "usr/bin": "../bin"}
    contents = {name: Path(path).read_bytes() for name, path in (programs | libraries).items()}
    contents |= {"etc/passwd": b"root:x:0:0::/root:/bin/sh\n", "etc/group": b"root:x:0:\n"}
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as tar:

        def add(name, data=b"", **fields):
            info = tarfile.TarInfo(name)
            for field, value in {"mode": 0o755, "size": len(data), **fields}.items():
                setattr(info, field, value)
            tar.addfile(info, io.BytesIO(data))

        for name in ("bin", "etc", "home", "root", "run", "usr", "var"):
            add(name, type=tarfile.DIRTYPE)
        for name in ("tmp", "var/tmp", "srv"):
            add(name, type=tarfile.DIRTYPE, mode=0o1777)
        for name, data in contents.items():
            add(name, data)
        for name, target in links.items():
            add(name, type=tarfile.SYMTYPE, linkname=target)
    return buffer.getvalue()


@dataclass
class Engine:
    program: str
    env: dict  # what leads a client to it
    enter: tuple = ()  # a prefix that runs a program on its loopback

    def run(self, *args, **options):
        env = {"PATH": SYSTEM_PATH, **self.env}
        return subprocess.run([self.program, *args], env=env, capture_output=True, **options)

    def out(self, *args, **options):
        done = self.run(*args, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode()

    def containers(self):
        return self.out("ps", "--all", "--format", "{{.Names}}").split()

    def load(self):
        self.out("import", "--change", "ENV PATH=/bin", "-", IMAGE, input=rootfs())
        return self


@contextmanager
def _directory():
    root = Path(tempfile.mkdtemp(prefix="sbxd-e-"))
    try:
        yield root
    finally:
        subprocess.run(["chmod", "-R", "u+rwX", root], capture_output=True)
        shutil.rmtree(root)


def _remove_cgroups(name):
    def removed():
        for top in (*Path("/sys/fs/cgroup").glob(f"*/{name}"), Path("/sys/fs/cgroup", name)):
            for path, _, _ in os.walk(top, topdown=False):
                try:
                    os.rmdir(path)
                except OSError:
                    return False
        return True

    until(removed, "the engine's cgroups to empty")


@contextmanager
def docker():
    """Needs root."""
    needs.program("dockerd")
    with _directory() as root, open(root / "log", "w") as log:
        (root / "data").mkdir()
        unshare = ["unshare", "--mount", "--net", "--pid", "--mount-proc", "--kill-child"]
        holder = subprocess.Popen(
            [*unshare, "sh", "-c", _DOCKERD, "sh", root, root.name],
            env={"PATH": SYSTEM_PATH},
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
        )
        env = {"DOCKER_HOST": f"unix://{root}/docker.sock"}
        engine = Engine("docker", env, ("nsenter", f"--net=/proc/{holder.pid}/ns/net"))
        try:
            until(lambda: holder.poll() is not None or not engine.run("version").returncode)
            assert holder.poll() is None, (root / "log").read_text()
            yield engine.load()
        finally:
            with suppress(psutil.Error):
                for first in psutil.Process(holder.pid).children():
                    first.kill()  # and with it its whole PID namespace
            holder.wait()
            _remove_cgroups(root.name)


@contextmanager
def podman():
    """Needs an ordinary user with entries in /etc/subuid and /etc/subgid."""
    needs.program("podman")
    with _directory() as root:
        (root / "run").mkdir(0o700)
        (root / "containers.conf").write_text(_CONTAINERS_CONF)
        (root / "registries.conf").write_text(
            '[[registry]]\nlocation = "docker.io"\nblocked = true\n'
            '[[registry]]\nlocation = "127.0.0.1"\ninsecure = true\n'
        )
        env = {
            "XDG_RUNTIME_DIR": str(root / "run"),
            "XDG_DATA_HOME": str(root / "data"),
            "XDG_CONFIG_HOME": str(root / "config"),
            "CONTAINERS_CONF": str(root / "containers.conf"),
            "CONTAINERS_REGISTRIES_CONF": str(root / "registries.conf"),
        }
        engine = Engine("podman", {**env, "HOME": str(root)})
        try:
            yield engine.load()
        finally:
            engine.run("rm", "--all", "--force", "--time", "0")
            engine.run("unshare", "rm", "-rf", root / "data")  # some is owned by subordinate ids
            for file in root.glob("run/libpod/tmp/pause.pid"):
                pause = psutil.Process(int(file.read_text()))
                pause.send_signal(signal.SIGKILL)
                until(lambda pause=pause: not alive(pause))

"""The daemons and directories of one run, and the namespace that peers run in."""

import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import sys
from contextlib import closing
from pathlib import Path

from tests.bench import peers
from tests.support.daemon import SBXCTL, Daemon, RpcError

_NEW_MOUNTS, _NEW_USER, _NEW_NETWORK = 0x20000, 0x10000000, 0x40000000
_BIND, _RECURSIVE, _PRIVATE, _REMOUNT_READ_ONLY = 0x1000, 0x4000, 0x40000, 0x2F
_SET_FLAGS, _UP = 0x8914, 1


def _isolate():
    """Leave this process with only loopback, and with cgroups that no raw runtime can write to."""
    libc = ctypes.CDLL(None, use_errno=True)

    def check(result):
        if result:
            raise OSError(ctypes.get_errno(), "cannot make the peers' namespace")

    uid, gid = os.geteuid(), os.getegid()
    check(libc.unshare(_NEW_MOUNTS | _NEW_NETWORK | (_NEW_USER if uid else 0)))
    maps = {"setgroups": "deny", "uid_map": f"{uid} {uid} 1", "gid_map": f"{gid} {gid} 1"}
    for name, text in maps.items() if uid else ():
        Path("/proc/self", name).write_text(text)
    with socket.socket() as sock:
        fcntl.ioctl(sock, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
    check(libc.mount(None, b"/", None, _RECURSIVE | _PRIVATE, None))
    if os.path.exists("/sys/fs/cgroup/unified"):
        check(libc.mount(b"/sys/fs/cgroup/unified", b"/sys/fs/cgroup", None, _BIND, None))
    check(libc.mount(None, b"/sys/fs/cgroup", None, _BIND | _REMOUNT_READ_ONLY, None))


class Stage:
    def __init__(self, stack, quick):
        self.stack, self.quick = stack, quick
        # Started first, so that they run on the host as it is.
        self.daemon = self.new_daemon()
        self.engines = peers.engines(stack)
        _isolate()
        self.root = self.daemon.root
        self.workspace = self.project("project")
        self.wire = stack.enter_context(self.daemon.connect())
        script = Path(sys.executable).with_name("sbxctl")
        self.sbxctl = [script] if script.exists() else SBXCTL

    def some(self, full, quick=1):
        return quick if self.quick else full

    def new_daemon(self, **options):
        return self.stack.enter_context(closing(Daemon(**options))).start()

    def project(self, name, files=0):
        """A git repository, as that is where the default policy has most to do."""
        path = self.root / name
        subprocess.run(["git", "init", "-q", path], check=True)
        for number in range(files):
            (path / str(number % 100)).mkdir(exist_ok=True)
            (path / str(number % 100) / str(number)).touch()
        return path

    def runner(self, backend=None, argv=("/bin/true",), wire=None, policy=None, **params):
        """A contestant that makes one `process.run`, in a fresh sandbox unless given one."""
        if "sandbox" not in params:
            params["policy"] = {"backend": backend, "workspace": self.workspace, **(policy or {})}

        def run():
            result = (wire or self.wire).call("process.run", argv=argv, **params)
            assert result["exit_code"] == 0, result

        return run

    def working(self, contestants):
        """Those that run here. Trying each also warms it up."""
        kept = {}
        for name, run in contestants.items():
            try:
                run()
            except (OSError, EOFError, RuntimeError, ImportError, RpcError) as error:
                print(f"\nleft out: {name}: {' '.join(str(error).split())[:200]}")
            else:
                kept[name] = run
        return kept

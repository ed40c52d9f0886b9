"""The daemon's directories, the locks that make it the only one, and its socket."""

import fcntl
import os
import socket
import stat
import time

from sbxctl import places, unix
from sbxd.config import Settings
from sbxd.errors import Conflict, StorageFailed

_LOCK_WAIT_SECS = 20  # for a daemon that is stopping to finish
_ACTIVATED_FD = 3


class AlreadyRunning(Conflict):
    pass


def _activated() -> socket.socket | None:
    """The listening socket that a service manager made for us."""
    ours = os.environ.pop("LISTEN_PID", "") == str(os.getpid())
    if not ours or os.environ.pop("LISTEN_FDS", "") != "1":
        return None
    os.set_inheritable(_ACTIVATED_FD, False)
    return socket.socket(fileno=_ACTIVATED_FD)


class Premises:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._locks: dict[str, int] = {}
        self._given = _activated()
        self._bound = 0

    def enter(self) -> None:
        """Become the daemon of this socket and this state."""
        settings = self._settings
        try:
            places.make_socket_dirs(settings.socket)
            for directory in (settings.state_dir, f"{settings.state_dir}/output"):
                os.makedirs(directory, 0o700, exist_ok=True)
            for directory in (settings.run_dir, settings.state_dir):
                self._lock(f"{directory}/daemon.lock")
        except OSError as error:
            raise StorageFailed(
                f"cannot use {error.filename}: {error.strerror}",
                "mend that, or set SBXD_SOCKET and SBXD_STATE_DIR to other places",
            ) from None

    def _lock(self, path: str) -> None:
        fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
        deadline = time.monotonic() + _LOCK_WAIT_SECS
        while True:
            try:
                fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                self._yield_to_holder(os.fsdecode(os.pread(fd, 8192, 0)), deadline)
        self._locks[path] = fd
        os.ftruncate(fd, 0)
        os.pwrite(fd, os.fsencode(self._settings.socket), 0)

    def _yield_to_holder(self, its_socket: str, deadline: float) -> None:
        ours = self._settings.socket
        if not self._given and unix.answers(ours):
            raise AlreadyRunning(f"a daemon is already running at {ours}")
        if its_socket not in ("", ours) and unix.answers(its_socket):
            raise Conflict(
                f"the daemon at {its_socket} is using {self._settings.state_dir}",
                "set SBXD_SOCKET to that socket, or SBXD_STATE_DIR to another directory",
            )
        if time.monotonic() > deadline:
            raise Conflict(f"another daemon holds {self._settings.state_dir} but does not answer")
        time.sleep(0.02)

    def listen(self) -> socket.socket:
        if self._given:
            return self._given
        path = self._settings.socket
        if os.path.lexists(path) and not stat.S_ISSOCK(os.lstat(path).st_mode):
            raise Conflict(f"{path} exists and is not a socket", "set SBXD_SOCKET to another path")
        listener = unix.listen(path)
        self._bound = os.stat(path).st_ctime_ns
        return listener

    def _socket_is_ours(self) -> bool:
        try:
            return os.stat(self._settings.socket).st_ctime_ns == self._bound
        except OSError:
            return False

    def stop_listening(self) -> None:
        if self._socket_is_ours():
            os.unlink(self._settings.socket)

"""MARKER_HEX PROGRAM [ARG]...: runs a program, and cuts its stdout and stderr at the marker.

Two seconds after a command ends, Docker drops the output that a slow reader has left in its
pipes. So the marker and enough padding follow the output, and only padding can be dropped.
"""

import os
import select
import signal
import sys
import threading

_CHUNK = 1 << 18
# Output may end in the marker's first bytes by chance, and its reader may be waiting for them.
_BY_CHANCE = 3
_PATIENCE_SECS = 2


def split(data: bytes, marker: bytes) -> tuple[bytes, bytes]:
    """What is surely output, and the rest: the marker onwards, or what may be its start."""
    at = data.find(marker)
    if at < 0:
        starts = range(max(0, len(data) - len(marker)), len(data) + 1)
        at = next(start for start in starts if marker.startswith(data[start:]))
    return data[:at], data[at:]


def _write(fd: int, data: bytes) -> None:
    while data:
        data = data[os.write(fd, data) :]


def _copy(source: int, target: int, marker: bytes) -> None:
    held = b""
    while not held.startswith(marker):
        if 0 < len(held) <= _BY_CHANCE and not select.select([source], [], [], _PATIENCE_SECS)[0]:
            output, held = held, b""
        elif data := os.read(source, _CHUNK):
            output, held = split(held + data, marker)
        else:
            return _write(target, held)
        _write(target, output)
    while os.read(source, _CHUNK):
        pass


def main() -> None:
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    marker, argv = bytes.fromhex(sys.argv[1]), sys.argv[2:]
    pipes = {1: os.pipe(), 2: os.pipe()}
    actions = [(os.POSIX_SPAWN_DUP2, writable, fd) for fd, (_, writable) in pipes.items()]
    pid = os.posix_spawn(argv[0], argv, os.environ, file_actions=actions)
    copiers = []
    for fd, (readable, writable) in pipes.items():
        os.close(writable)
        copiers.append(threading.Thread(target=_copy, args=(readable, fd, marker)))
        copiers[-1].start()
    for copier in copiers:
        copier.join()
    code = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    if code < 0:
        os.kill(os.getpid(), signal.SIGKILL)
    sys.exit(code)

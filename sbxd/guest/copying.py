"""Copying a connection's bytes inside a sandbox, one blocking direction at a time."""

import _socket
import os

_CHUNK = 1 << 18


def copy(source: int, sink: int) -> None:
    """Until the source ends, or either side fails."""
    try:
        while data := memoryview(os.read(source, _CHUNK)):
            while data:
                data = data[os.write(sink, data) :]
    except OSError:
        pass


def copy_to_socket(source: int, sink: _socket.socket) -> None:
    """Also pass on the end, while the other direction carries on."""
    copy(source, sink.fileno())
    try:  # noqa: SIM105 (contextlib is slow to import)
        sink.shutdown(_socket.SHUT_WR)
    except OSError:
        pass

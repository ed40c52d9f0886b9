"""Reading a command's stored output by byte offset."""

import os
import sys
import tempfile
from contextlib import suppress
from typing import NamedTuple

from sbxd.errors import StorageFailed
from sbxd.keeper import store
from sbxd.processes.record import Stream

STREAMS: tuple[Stream, Stream] = ("stdout", "stderr")


class Chunk(NamedTuple):
    offset: int  # later than asked for, if the bytes in between were dropped
    data: bytes
    total: int  # the offset at which stored output ends


class Excerpt(NamedTuple):
    head: bytes
    omitted: int
    tail: bytes

    @property
    def text(self) -> str:
        gap = f"\n[... {self.omitted} bytes omitted ...]\n" if self.omitted and self.tail else ""
        return self.head.decode(errors="replace") + gap + self.tail.decode(errors="replace")


def memory_file() -> int:
    if sys.platform == "linux":
        return os.memfd_create("sbxd-output")
    with tempfile.TemporaryFile() as file:
        return os.dup(file.fileno())


def whole_characters(data: bytes) -> int:
    """The length of `data` without a UTF-8 character that is cut off at its end."""
    for back in range(1, min(3, len(data)) + 1):
        byte = data[-back]
        if byte & 0xC0 != 0x80:
            needed = (
                1 if byte < 0xC2 or byte > 0xF4 else 2 if byte < 0xE0 else 3 if byte < 0xF0 else 4
            )
            return len(data) - back if needed > back else len(data)
    return len(data)


class Output:
    """In files at `path`, or in memory `fds` that this owns, or nowhere."""

    def __init__(self, path: str | None = None, fds: dict[Stream, int] | None = None) -> None:
        self.path = path
        self.fds = fds or {}

    def read(self, stream: Stream, offset: int, limit: int) -> Chunk:
        opened = None
        try:
            if (fd := self.fds.get(stream)) is None and self.path:
                fd = opened = os.open(f"{self.path}.{stream}", os.O_RDONLY)
            if fd is not None:
                start, data, layout = store.read(fd, offset, limit)
                return Chunk(start, data, layout.total)
        except FileNotFoundError:
            pass  # it is made on the first byte
        except (OSError, ValueError) as error:
            raise StorageFailed(
                f"cannot read {self.path}.{stream}: {error}", "remove the process with `sbxctl rm`"
            ) from None
        finally:
            if opened is not None:
                os.close(opened)
        return Chunk(offset, b"", 0)

    def excerpt(self, stream: Stream, limit: int, written: int, text: bool) -> Excerpt:
        """All of a stream, or as much of its start and end as fits and was kept."""
        if not written:
            return Excerpt(b"", 0, b"")
        total = self.read(stream, 0, 0).total
        part = self.between(stream, 0, total, limit, text)
        return part._replace(omitted=part.omitted + max(0, written - total))

    def between(self, stream: Stream, start: int, end: int, limit: int, text: bool) -> Excerpt:
        """The same for a stretch of it. With `text`, no character is cut in two."""

        def read(first: int, last: int) -> Chunk:
            chunk = self.read(stream, first, max(0, last - first))
            return chunk._replace(data=chunk.data[: max(0, last - chunk.offset)])

        chunk = read(start, end if end - start <= limit else start + limit // 2)
        head = chunk.data if chunk.offset == start else b""
        if len(head) >= end - start:
            return Excerpt(head, 0, b"")
        at, tail = max(start + len(head), end - (limit - len(head))), b""
        while at < end and (chunk := read(at, end)).data:
            tail = tail + chunk.data if chunk.offset == at else chunk.data
            at = chunk.offset + len(chunk.data)
        if text:
            head = head[: whole_characters(head)]
            tail = tail[:3].lstrip(bytes(range(0x80, 0xC0))) + tail[3:]
        return Excerpt(head, end - start - len(head) - len(tail), tail)

    def size_on_disk(self) -> int:
        size = 0
        for stream in STREAMS if self.path else ():
            with suppress(OSError):
                size += os.stat(f"{self.path}.{stream}").st_size
        return size

    def remove(self) -> None:
        for stream in STREAMS if self.path else ():
            with suppress(FileNotFoundError):
                os.unlink(f"{self.path}.{stream}")
        while self.fds:
            os.close(self.fds.popitem()[1])

"""A stretch of a command's stored output, cut to fit in a result."""

from sbxd.processes.output import Excerpt, whole_characters
from sbxd.processes.process import Process


def written(process: Process) -> int:
    """The offset at which stored output ends now."""
    return process.output.read("stdout", 0, 0).total


def between(process: Process, start: int, end: int, limit: int) -> Excerpt:
    """All of it, or as much of its start and end as fits and was kept."""

    def read(first: int, last: int) -> tuple[int, bytes]:
        chunk = process.output.read("stdout", first, max(0, last - first))
        return chunk.offset, chunk.data[: max(0, last - chunk.offset)]

    at, head = read(start, end if end - start <= limit else start + limit // 2)
    head = head if at == start else b""
    if len(head) >= end - start:
        return Excerpt(head, 0, b"")
    at, tail = max(start + len(head), end - (limit - len(head))), b""
    while at < end and (part := read(at, end))[1]:
        tail = tail + part[1] if part[0] == at else part[1]
        at = part[0] + len(part[1])
    head = head[: whole_characters(head)]
    tail = tail[:3].lstrip(bytes(range(0x80, 0xC0))) + tail[3:]
    return Excerpt(head, end - start - len(head) - len(tail), tail)

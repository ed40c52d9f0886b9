"""A record with its output inline: what `process.run` and `process.wait` return."""

import base64

from msgspec import Struct
from msgspec.structs import asdict, replace

from sbxd.processes.output import STREAMS
from sbxd.processes.process import Process
from sbxd.processes.record import Record, Stream

DEFAULT_INLINE = 1 << 20


class Gap(Struct):
    """Bytes that a result leaves out. `process.read` has those of them that were stored."""

    offset: int
    bytes: int


class Result(Record, kw_only=True):
    stdout: str
    stderr: str
    truncated: bool
    omitted: dict[Stream, Gap]


def result_of(process: Process, limit: int = DEFAULT_INLINE, text: bool = True) -> Result:
    """`limit` is per stream. Unless `text`, output is in base64."""
    record = process.snapshot()
    inline, omitted = {}, {}
    for stream, written in zip(STREAMS, (record.stdout_bytes, record.stderr_bytes), strict=True):
        part = process.output.excerpt(stream, limit, written, text)
        inline[stream] = part.text if text else base64.b64encode(part.head + part.tail).decode()
        if part.omitted:
            omitted[stream] = Gap(len(part.head), part.omitted)
            if record.output != "discard" and not process.output.read(stream, 0, 0).total:
                note = f"{stream} is no longer stored: it was deleted, or dropped from memory"
                record = replace(record, warnings=record.warnings or [note])
    return Result(
        **asdict(record),
        stdout=inline["stdout"],
        stderr=inline["stderr"],
        truncated=bool(omitted),
        omitted=omitted,
    )

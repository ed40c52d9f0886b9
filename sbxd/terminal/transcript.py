"""A stretch of a command's stored output, cut to fit in a result."""

from sbxd.processes.output import Excerpt
from sbxd.processes.process import Process


def written(process: Process) -> int:
    """The offset at which stored output ends now."""
    return process.output.read("stdout", 0, 0).total


def between(process: Process, start: int, end: int, limit: int) -> Excerpt:
    """All of it, or as much of its start and end as fits and was kept."""
    return process.output.between("stdout", start, end, limit, text=True)

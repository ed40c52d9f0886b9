from typing import NamedTuple


class Verdict(NamedTuple):
    """A policy's answer to one question."""

    allowed: bool
    rule: str
    allow: str | None = None  # the smallest flag that would turn a no into a yes

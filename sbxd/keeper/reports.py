"""Parsing what a guest says. A command may have taken the guest over, so nothing is assumed."""

import os
from typing import NamedTuple

MAX_REPORT = 2048


class Report(NamedTuple):
    what: str
    id: str = ""
    kind: str = ""
    text: str = ""
    numbers: tuple[int, ...] = ()


def _numbers(words: list[str]) -> tuple[int, ...]:
    numbers = tuple(int(word) for word in words)
    if not all(0 <= number < 1 << 63 for number in numbers):
        raise ValueError("number out of range")
    return numbers


def parse(payload: bytes) -> Report:
    """Raises ValueError for anything but a well-formed report."""
    match payload.decode(errors="replace").split(" "):
        case ["ready"]:
            return Report("ready")
        case ["failed", kind, *text]:
            return Report("failed", kind=kind, text=" ".join(text))
        case ["refused", id, kind, *text]:
            return Report("refused", id, kind, " ".join(text))
        case ["started", id, mark]:
            return Report("started", id, numbers=_numbers([mark]))
        case ["exit", id, status, micros, peak]:
            numbers = _numbers([status, micros, peak])
            if numbers[0] >> 16 or not (os.WIFEXITED(numbers[0]) or os.WIFSIGNALED(numbers[0])):
                raise ValueError("not an exit status")
            return Report("exit", id, numbers=numbers)
    raise ValueError("unknown report")

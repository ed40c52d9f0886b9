from typing import Literal

from msgspec import Struct


class Check(Struct):
    """One line of `doctor`."""

    name: str
    status: Literal["ok", "warn", "fail"]
    detail: str
    fix: str | None = None

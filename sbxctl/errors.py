"""What goes wrong, as a client sees it."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any


class SbxdError(Exception):
    """`kind` is stable; `hint` names the fix where there is one."""

    def __init__(
        self, message: str, hint: str | None = None, kind: str = "client", code: int | None = None
    ) -> None:
        super().__init__(message)
        self.message = message
        self.hint = hint
        self.kind = kind
        self.code = code
        self.data: dict[str, Any] = {}

    def __str__(self) -> str:
        return f"{self.message} ({self.hint})" if self.hint else self.message


class Disconnected(SbxdError):
    """The daemon went away. A call that was under way may or may not have taken effect."""

    def __init__(self, message: str = "the connection to the daemon was lost") -> None:
        super().__init__(message, kind="disconnected")


def from_response(error: dict[str, Any]) -> SbxdError:
    data = error.get("data") or {}
    failure = SbxdError(error["message"], data.get("hint"), data.get("kind", ""), error["code"])
    failure.data = data
    return failure

"""What is kept of a review, in a directory of its own below the state directory.

review.json  whose it is; written when its sandbox is claimed
ledger       what has been learnt of each path
upper, work  overlayfs's own
"""

import os
from typing import TypeVar

import msgspec
from msgspec import Struct

from sbxd.errors import StorageFailed
from sbxd.workspace.tree import Signature

FORMAT = 1
HEADER, LEDGER = "review.json", "ledger"


class _Stored(Struct, kw_only=True):
    format: int = FORMAT


class Header(_Stored, kw_only=True):
    id: str  # the process's, or the long-lived sandbox's
    sandbox: str
    name: str | None = None
    agent: str | None
    workspace: str
    started_ns: int
    protected: list[str]
    pending: int | None = None  # unknown until the sandbox has ended


class Mark(Struct, array_like=True):
    base: Signature | None  # the host's entry that the command started from; None if it is gone
    digest: bytes = b""  # of that entry, where it was worth reading
    settled: Signature | None = None  # the sandbox's entry that was applied or discarded


class Ledger(_Stored):
    marks: dict[bytes, Mark] = {}
    protected: list[bytes] = []  # beside the header's
    apply_began: bool = False


S = TypeVar("S", bound=_Stored)


def load(directory: str, name: str, kind: type[S]) -> S | None:
    path = os.path.join(directory, name)
    try:
        with open(path, "rb") as file:
            data = file.read()
        if (found := msgspec.json.decode(data, type=_Stored).format) > FORMAT:
            raise StorageFailed(
                f"{path} has format {found}, and this sbxd reads up to {FORMAT}", "upgrade sbxd"
            )
        return msgspec.json.decode(data, type=kind)
    except FileNotFoundError:
        return None
    except (OSError, ValueError) as error:
        raise StorageFailed(
            f"{path} is damaged: {error}",
            f"the changed files are in {directory}/upper; copy what you need, then delete "
            f"{directory}",
        ) from None


def save(directory: str, name: str, value: _Stored) -> None:
    path = os.path.join(directory, name)
    try:
        with open(f"{path}.new", "wb") as file:
            file.write(msgspec.json.encode(value))
        os.replace(f"{path}.new", path)
    except OSError as error:
        raise StorageFailed(
            f"cannot write {path}: {error.strerror}", "free some disk space"
        ) from None

"""Reading policy and config files, however an editor saved them."""

import codecs
import tomllib
from typing import TypeVar

from sbxd import schema
from sbxd.errors import InvalidPolicy
from sbxd.policy.model import Policy
from sbxd.policy.view import View

T = TypeVar("T")

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class PolicyFile(schema.Input, frozen=True):
    sandbox: Policy


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # TOML starts with an ASCII character and never holds a NUL.
    if b"\0" in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(view: View, path: str) -> str:
    try:
        data = view.read(path)
        return data.decode(_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
    except OSError as error:
        raise InvalidPolicy(f"cannot read {path}: {error.strerror}", "check the path") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InvalidPolicy(
            f"{path}: line {line} is neither UTF-8 nor UTF-16", "save the file as UTF-8"
        ) from None


def load(view: View, path: str, kind: type[T]) -> T:
    try:
        tables = tomllib.loads(read_text(view, path))
    except (ValueError, RecursionError) as error:
        hint = 'write keys as `name = value`, with text in straight quotes, such as "512m"'
        raise InvalidPolicy(f"{path}: not valid TOML: {error}", hint) from None
    if stray := [key for key in tables if key in Policy.__struct_fields__]:
        raise InvalidPolicy(
            f"{path}: {stray[0]} is outside the [sandbox] table",
            f"put it below a [sandbox] line, or name its table [sandbox.{stray[0]}]",
        )
    return schema.convert(tables, kind, InvalidPolicy, path)

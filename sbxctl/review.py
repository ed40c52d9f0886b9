"""What `diff`, `apply` and `discard` share."""

import argparse


def add_paths(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("paths", nargs="*", default=[], metavar="PATH", help="only these, from the workspace")
    add("--json", action="store_true", help="print the result as JSON")


def counted(count: int) -> str:
    return f"{count} change" if count == 1 else f"{count} changes"


def tally(verb: str, done: int, pending: int) -> str:
    text = f"{verb} {counted(done)}" if done or pending else "no changes were pending"
    return f"{text}; {pending} still pending" if pending else text

"""What is typed into a lasting bash, and the marks with which it answers. No I/O.

A command's output lies between two marks that hold a random token. They are escape sequences
that terminals ignore, and what is typed never contains one, so an echo cannot pass for them.
"""

import re

ARGV = ["bash", "--noprofile", "--norc", "--noediting", "+H", "+o", "history", "-i"]
# Nobody is there to page through output, or to look at colours.
ENV = {"TERM": "dumb", "PAGER": "cat", "GIT_PAGER": "cat"}
LONGEST_MARK = 64
KILL = (
    b"\n{ builtin kill -KILL %+; builtin wait %+; } 2>/dev/null"  # the job that was just suspended
)

_PIECE = 200  # bytes of a command per line: four times that still fits macOS's 1024
_SPECIAL = re.compile(rb"[^A-Za-z0-9_./,:=-]")

# Marks go to a descriptor of their own, so that `exec >log` does not take them along.
SETUP = rb"""exec 219>&1; stty -echo 2>/dev/null; unset HISTFILE MAILCHECK TMOUT; PS1= PS2=
__sbxd_mark() { builtin printf '\033]7770;%s;%s\007' "$__sbxd_token" "$1" >&219; }
__sbxd_begin() { __sbxd_mark begin; builtin return "${__sbxd_status:-0}"; }
__sbxd_end() { builtin local s=$?; [[ -z ${__sbxd_token-} ]] || \
{ __sbxd_status=$s; __sbxd_mark "$s"; __sbxd_token=; }; }
readonly -f __sbxd_mark __sbxd_begin __sbxd_end
"""
# Standard error is hidden for the sake of `set -x`.
_BEGIN = b"{ __sbxd_begin && :; } 2>/dev/null\n"
_END = b"{ __sbxd_end; } 2>/dev/null"
# In a sourced file bash does not announce jobs or `exit`; in `eval`, errors name no file.
_RUN = b"""\\builtin . /dev/fd/218 218<<<'\\builtin eval "$__sbxd_text" 218<&-' </dev/null"""


def script(token: str, command: bytes) -> bytes:
    """Short lines of plain ASCII, which no terminal cuts or takes for keys."""
    whole, lines = _BEGIN + command, [b"__sbxd_text="]
    for at in range(0, len(whole), _PIECE):
        quoted = _SPECIAL.sub(lambda found: b"\\x%02x" % found[0][0], whole[at : at + _PIECE])
        lines.append(b"__sbxd_text+=$'%s'" % quoted)
    # An interrupt skips the rest of the line, and then the prompt's hook makes the mark.
    hook = b"PROMPT_COMMAND='%s'" % _END
    lines.append(b"%s; __sbxd_token=%s; %s; %s\n" % (hook, token.encode(), _RUN, _END))
    return b"\n".join(lines)


def probe(token: str) -> bytes:
    """Has a bash that is at its prompt mark the end, whatever became of the hook."""
    return b"\n__sbxd_token=%s; { (exit 130) || __sbxd_end; } 2>/dev/null\n" % token.encode()


def marks(token: str) -> re.Pattern[bytes]:
    """Its group is `begin`, or the exit status."""
    return re.compile(rb"\x1b\]7770;%s;(begin|\d{1,3})\x07" % token.encode())

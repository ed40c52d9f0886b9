"""Bounded shell commands that use memory, tasks or CPU."""


def memory(mebibytes, then="echo filled"):
    """Holds that much until `then` has run. dd fills its buffer, then blocks on the pipe."""
    fill = f"dd if=/dev/zero bs={mebibytes}M count=1 iflag=fullblock status=none"
    return f"{fill} | {{ head -c 1 >/dev/null; {then}; }}"


def tasks(count, secs=600):
    return f"i=0; while [ $i -lt {count} ]; do sleep {secs} & i=$((i + 1)); done; echo forked"


HOLD = "echo filled; sleep 600"
SPIN = "ulimit -t 20 2>/dev/null; while :; do :; done"

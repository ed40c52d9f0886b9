"""The real Seatbelt on a Mac. On Linux, a stand-in, and only when SBXD_TEST_BACKENDS names it."""

import os
import shlex
import sys
from contextlib import closing, contextmanager

from tests.support import needs, sbpl
from tests.support.daemon import SYSTEM_PATH, Daemon
from tests.support.rig import Rig


def stand_in(daemon, script):
    """Put a `sandbox-exec` on the PATH of a daemon that has not started yet."""
    program = daemon.root / "bin" / "sandbox-exec"
    program.parent.mkdir()
    program.write_text(f"#!/bin/sh\n{script}\n")
    program.chmod(0o755)
    daemon.env["PATH"] = f"{program.parent}:{SYSTEM_PATH}"


@contextmanager
def seatbelt():
    with closing(Daemon()) as daemon:
        if sys.platform != "darwin":
            needs.program("bwrap")
            stand_in(daemon, f'exec {shlex.join([sys.executable, "-IS", sbpl.__file__])} "$@"')
        yield Rig(daemon, {"backend": "seatbelt"}, ["--backend", "seatbelt"])


RIGS = {}
if sys.platform == "darwin" or "seatbelt" in os.environ.get("SBXD_TEST_BACKENDS", ""):
    RIGS["seatbelt"] = {"files", "network", "host_tree", "workspace"}, seatbelt

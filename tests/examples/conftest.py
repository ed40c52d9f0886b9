import shlex
import subprocess

import pytest

from tests.support import needs
from tests.support.daemon import SBXCTL


@pytest.fixture
def user_env(daemon, scratch):
    """The variables of a user who has sbxctl on their PATH."""
    launcher = scratch / "bin" / "sbxctl"
    launcher.parent.mkdir()
    launcher.write_text(f'#!/bin/sh\nexec {shlex.join(SBXCTL)} "$@"\n')
    launcher.chmod(0o755)
    return {**daemon.env, "PATH": f"{launcher.parent}:{daemon.env['PATH']}"}


@pytest.fixture
def npm_install():
    def install(directory, *packages):
        options = ("--prefer-offline", "--no-audit", "--no-fund", "--ignore-scripts")
        argv = [needs.program("npm"), "install", "--prefix", directory, *options, *packages]
        done = subprocess.run(argv, capture_output=True, text=True)
        if done.returncode:
            needs.missing(f"npm could not install: {done.stderr}")

    return install

"""What a test needs of the machine. In CI everything is installed, so nothing may be missing."""

import os
import shutil

import pytest

from tests.support.daemon import SYSTEM_PATH


def missing(reason):
    if os.environ.get("CI"):
        pytest.fail(f"{reason}; .ci/run must provide it")
    pytest.skip(reason)


def program(name):
    return shutil.which(name, path=SYSTEM_PATH) or missing(f"{name} is not installed")

"""Pointing the Python client, which reads this process's variables, at a test's daemon."""

import os
from contextlib import contextmanager
from unittest import mock


@contextmanager
def using(daemon):
    with mock.patch.dict(os.environ, daemon.env):
        os.environ.pop("SBXD_BACKEND", None)
        yield daemon

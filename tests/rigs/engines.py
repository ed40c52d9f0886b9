"""Docker when the tests run as root, and rootless Podman when they do not."""

import os
import sys
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

from tests.support import engines
from tests.support.daemon import Daemon
from tests.support.rig import Rig


@dataclass(kw_only=True)
class EngineRig(Rig):
    engine: engines.Engine


def daemon_for(engine, **env):
    daemon = Daemon({**engine.env, **env}, config=f'[sandbox]\nimage = "{engines.IMAGE}"\n')
    daemon.env["HOME"] = str(daemon.home)
    if engine.program == "podman":
        del daemon.env["CONTAINER_HOST"]
    return daemon


@contextmanager
def private(name):
    with getattr(engines, name)() as engine:
        with closing(daemon_for(engine)) as daemon:
            policy = {"backend": name, "image": engines.IMAGE}
            flags = ["--backend", name, "--image", engines.IMAGE]
            yield EngineRig(daemon, policy, flags, engine=engine)
        assert engine.containers() == []


_NAME = "podman" if os.geteuid() else "docker"
RIGS = {_NAME: ({"files", "network", "workspace"}, partial(private, _NAME))}
if sys.platform != "linux":
    RIGS = {}

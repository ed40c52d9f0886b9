import json
import sys
from contextlib import closing, contextmanager

from tests.support.daemon import Daemon
from tests.support.rig import Rig
from tests.support.sshd import Sshd


@contextmanager
def ssh():
    with closing(Sshd()) as server, closing(Daemon()) as daemon:
        table = "".join(f"{key} = {json.dumps(value)}\n" for key, value in server.options.items())
        (server.root / "policy.toml").write_text(f"[sandbox.ssh]\n{table}")
        flags = ["--policy", str(server.root / "policy.toml"), "--ssh", server.options["target"]]
        rig = Rig(daemon, {"backend": "ssh", "ssh": server.options}, flags)
        rig.server = server
        yield rig


RIGS = {"ssh": ({"files", "network"}, ssh)} if sys.platform == "linux" else {}

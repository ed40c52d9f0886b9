import sys
from contextlib import closing, contextmanager

from tests.support import needs
from tests.support.daemon import Daemon
from tests.support.rig import LINUX, Rig


@contextmanager
def gvisor():
    needs.program("runsc")
    # Each test has a Plan of its own, and leaves that Plan's warm sandboxes unused.
    with closing(Daemon(config="[daemon]\npool_size = 1\npool_plans = 2\n")) as daemon:
        yield Rig(daemon, {"backend": "gvisor"}, ["--backend", "gvisor"])


RIGS = {"gvisor": (LINUX - {"kernel"}, gvisor)} if sys.platform == "linux" else {}

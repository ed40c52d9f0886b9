import sys
from functools import partial

from tests.rigs.local import plain
from tests.support.rig import LINUX

# Commands run on gVisor's kernel, so the host sees runsc's processes and none of theirs.
RIGS = {"gvisor": (LINUX - {"kernel"}, partial(plain, "gvisor", "runsc"))}
if sys.platform != "linux":
    RIGS = {}

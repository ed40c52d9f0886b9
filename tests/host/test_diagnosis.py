"""What stands in a sandbox's way, read from a stand-in for /proc. tests/vm has a real AppArmor."""

import shlex
import sys
from pathlib import Path

import pytest

from sbxd.host import diagnosis
from tests.support.daemon import RpcError

RESTRICTED = "proc/sys/kernel/apparmor_restrict_unprivileged_userns"


def obstacles(root, path, text, uid=1000):
    (root / path).parent.mkdir(parents=True, exist_ok=True)
    (root / path).write_text(f"{text}\n")
    return diagnosis.obstacles(str(root), uid)


@pytest.mark.parametrize(
    ("path", "good", "bad", "fix"),
    [
        (
            "proc/sys/kernel/osrelease",
            "6.6-microsoft-standard-WSL2",
            "4.4.0-Microsoft",
            "wsl --set",
        ),
        ("proc/sys/user/max_user_namespaces", 100, 0, "max_user_namespaces="),
        ("proc/sys/kernel/unprivileged_userns_clone", 1, 0, "userns_clone=1"),
        (RESTRICTED, 0, 1, "apparmor_parser"),
    ],
)
def test_each_obstacle_comes_with_its_fix(scratch, path, good, bad, fix):
    assert obstacles(scratch, path, good) == []
    [found] = obstacles(scratch, path, bad)
    assert fix in found.fix


def test_the_apparmor_fix_installs_the_shipped_profile(scratch):
    assert obstacles(scratch, RESTRICTED, 1, uid=0) == []
    [found] = obstacles(scratch, RESTRICTED, 1)
    assert "userns," in Path(shlex.split(found.fix.split("`")[1])[4]).read_text()


@pytest.mark.skipif(sys.platform != "linux", reason="AppArmor is Linux's")
def test_an_apparmor_profile_that_is_not_loaded_is_refused(daemon):
    for name, cause in (("sbxd-absent", "not enabled|no profile named"), ("a b", "not a valid")):
        with pytest.raises(RpcError, match=cause):
            daemon.call(
                "process.run", argv=["true"], policy={"backend": "runc", "apparmor_profile": name}
            )

"""Review must not alter what a script does to a tree."""

import shutil
import stat
import tempfile
from pathlib import Path
from shlex import quote

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.review import REVIEW, shell, snapshot

TREE = """
    mkdir -p a/a a/b b; seq 30 | tee a/a/a a/b/b 'a/c d' b/a > 'c d'
    printf '\\0\\1' > a/a/b; ln -s ../a b/b
"""
# No step goes through a symlink, so none can leave the tree or go round in circles.
# With `l`, the path itself may be one.
STEP = """
    step() {
        local path=$1; [ "$2" = l ] || [ ! -L "$path" ] || return 1
        while [[ $path = */* ]]; do path=${path%/*}; [ ! -L "$path" ] || return 1; done
    }
"""

paths = st.lists(st.sampled_from(["a", "b", "c d"]), min_size=1, max_size=3).map("/".join)
EDITS = [
    "step {0} && echo more >> {0}",
    "step {0} && printf 'no newline' > {0}",
    "step {0} && printf 'x\\0\\377' > {0}",
    "step {0} && : > {0}",
    "step {0} && sed -i '2d;20s/0/x/' {0}",
    "step {0} && touch {0}",
    "step {0} && mkdir -p {0}",
    "step {0} && chmod 755 {0}",
    "step {0} && chmod go= {0}",
    "step {0} l && rm -r {0}",
    "step {0} l && rm -r {0} && mkdir {0}",
    "step {0} l && rm -r {0} && echo file > {0}",
    "step {0} l && rm -rf {0} && ln -s {1} {0}",
    "step {0} l && step {1} && [ ! -d {1} ] && [[ {1} != {0}/* ]] && mv -T {0} {1}",
    "step {0} && step {1} && [ ! -e {1} ] && [[ {1} != {0}/* ]] && cp -PR {0} {1}",
]
steps = st.builds(
    lambda edit, *names: edit.format(*map(quote, names)), st.sampled_from(EDITS), paths, paths
)


def as_git_sees(tree):
    return {
        path: (stat.S_IFMT(mode), mode & stat.S_IXUSR, content)
        for path, (mode, content) in snapshot(tree).items()
        if not stat.S_ISDIR(mode)
    }


def test_a_random_script_gives_the_same_tree_directly_applied_and_patched(local, scratch):
    shell(scratch, f"mkdir start; cd start; {TREE}")

    @settings(max_examples=40)
    @given(st.lists(steps, min_size=4, max_size=25), st.lists(paths, max_size=2))
    def check(edits, first):
        script = "set +e; umask 22; " + STEP + "\n".join(edits) + "\ntrue"
        root = Path(tempfile.mkdtemp(dir=scratch))
        direct, patched = (
            shutil.copytree(scratch / "start", root / name, symlinks=True) for name in "dp"
        )
        shell(local.workspace, "rm -rf ./*; cp -PR ../start/. .")
        shell(direct, script)

        id = local.run(script, REVIEW)["id"]

        assert snapshot(local.workspace) == snapshot(patched)
        diff = local.daemon.call("changes.diff", id=id)
        if diff["patch"]:
            shell(patched, "git apply", input=diff["patch"].encode())
            assert as_git_sees(patched) == as_git_sees(direct)
        if chosen := [change["path"] for change in diff["changes"] if change["path"] in first]:
            assert local.daemon.call("changes.apply", id=id, paths=chosen)["refused"] == []
        result = local.daemon.call("changes.apply", id=id)
        assert (result["refused"], result["pending"]) == ([], 0)
        assert snapshot(local.workspace) == snapshot(direct)

    check()

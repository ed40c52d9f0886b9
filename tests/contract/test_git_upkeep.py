import pytest

from tests.support.review import GIT, shell


@pytest.mark.only("bwrap")
def test_a_commit_starts_no_background_gc_for_the_sandboxs_end_to_cut_short(box):
    pack = f"{GIT} commit -qm $RANDOM --allow-empty; git repack -q"
    shell(box.workspace, f"git init -q; {pack}; {pack}; git config gc.autoPackLimit 1")
    commit = f"GIT_TRACE=1 {GIT} -c gc.autoDetach=false $more commit -qm x --allow-empty 2>&1"
    assert "repack" not in box.out(commit)
    assert "repack" in box.out(f"more='-c gc.auto=1 -c maintenance.auto=true'; {commit}")

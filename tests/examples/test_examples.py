"""The files in examples/, and the programs in the pages for agent authors."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import needs

ROOT = Path(__file__).parents[2]
EXAMPLES = ROOT / "examples"
COMMAND = """echo "it's é" | tee made; echo warning >&2; exit 3"""
PROGRAMS = [
    pytest.param(code, id=f"{page}-{number}")
    for page in ("agents.md", "python.md")
    for number, code in enumerate(
        re.findall(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    )
]


@pytest.fixture
def run(user_env, workspace):
    options = {"env": user_env, "cwd": workspace, "capture_output": True, "text": True}
    return lambda *argv: subprocess.run(argv, timeout=100, **options)


def check(done, workspace):
    assert (done.stdout, done.stderr, done.returncode) == ("it's é\n", "warning\n", 3)
    assert (workspace / "made").exists()


def test_socat(run, workspace):
    needs.program("socat")
    needs.program("jq")
    check(run(EXAMPLES / "socat.sh", COMMAND), workspace)


def test_node(run, workspace, scratch, npm_install):
    copy = shutil.copytree(EXAMPLES / "node", scratch / "node")
    npm_install(copy)
    check(run(needs.program("node"), copy / "run.mjs", COMMAND), workspace)


def test_python(run):
    done = run(sys.executable, EXAMPLES / "client.py")
    assert done.stdout.startswith("hello\n1\n2\n3\nhi sbxd\n"), done.stderr
    assert done.stdout.endswith("echo $n; done\n")


@pytest.mark.parametrize("code", PROGRAMS)
def test_a_program_in_the_docs_prints_what_its_comments_say(run, code):
    done = run(sys.executable, "-c", code)
    assert done.returncode == 0, done.stderr
    assert done.stdout.split() == " ".join(re.findall(r"print\(.*  # (.*)", code)).split()

"""Pressing Tab in real shells."""

import pexpect
import pytest

from tests.support import needs

SHELLS = {
    "bash": (["--norc"], "source <(sbxctl completion bash)"),
    "zsh": (
        ["-f"],
        "sbxctl completion zsh > _sbxctl; fpath+=($PWD); autoload compinit; compinit -uD",
    ),
    "fish": (["--no-config"], "sbxctl completion fish | source"),
}
CASES = {
    "doc\t": "doctor",
    "run --allow-h\t": "run --allow-host",
    "daemon rest\t": "daemon restart",
    "create --mount str\t": "create --mount strict.toml",
    "run -- cat str\t": "run -- cat strict.toml",
    "mcp --policy str\t": "mcp --policy strict.toml",
}


@pytest.mark.parametrize("name", SHELLS)
def test_tab_completes_verbs_flags_choices_and_files(name, user_env, workspace):
    (workspace / "strict.toml").touch()
    options, load = SHELLS[name]
    env = {**user_env, "TERM": "dumb"}
    with pexpect.spawn(needs.program(name), options, env=env, cwd=workspace, timeout=60) as shell:
        shell.delaybeforesend = None
        shell.sendline(f"{load}; echo load''ed")
        shell.expect("loaded")
        # From here on, sbxctl shows what it is given.
        (workspace.parent / "bin" / "sbxctl").write_text('#!/bin/sh\necho "<<$*>>"\n')
        for typed, completed in CASES.items():
            shell.sendline(f"sbxctl {typed}")
            shell.expect(r"<<(.*)>>")
            assert shell.match[1].decode() == completed

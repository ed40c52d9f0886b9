"""Resolving and refusing policies, seen through policy.inspect."""

import os
import subprocess

import pytest

from tests.support.daemon import RpcError


@pytest.fixture
def plan(daemon, workspace):
    def inspect(caller=None, **policy):
        policy = {"backend": "bwrap", "workspace": workspace, **policy}
        return daemon.call("policy.inspect", policy=policy, caller=caller)["plan"]

    return inspect


def shows(plan, path):
    above = [m for m in plan["mounts"] if f"{path}/".startswith(m["target"] + "/")]
    return bool(above) and max(above, key=lambda m: len(m["target"]))["kind"] == "bind"


def program(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("#!/bin/sh\n")
    path.chmod(0o755)
    return path


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"fs_read_allow": ["relative"]}, "not an absolute path"),
        ({"fs_deny": ["/a\0b"]}, "NUL or a newline"),
        ({"workspace": "/tmp/a\nb"}, "NUL or a newline"),
        ({"fs_read_allow": ["/nowhere"]}, "does not exist"),
        *[
            ({"fs_read_allow": [path]}, "may not be mounted")
            for path in (
                "/etc",
                "/etc/ssl",
                "/proc",
                "/sys",
                "/dev",
                "/root",
                "/boot",
                "/run",
                "/var/run",
                "/var",
                "/",
                "/usr/../etc",
            )
        ],
        ({"workspace": "/etc"}, "may not be mounted"),
        ({"mounts": [{"host_path": "/etc", "container_path": "/mnt"}]}, "may not be mounted"),
        ({"fs_read_allow": ["/usr/share"], "blocked_host_paths": ["/usr/share/doc"]}, "may not be"),
        *[
            ({"mounts": [{"host_path": "/usr/share", "container_path": target}]}, "reserved")
            for target in ("/", "/proc", "/dev/shm", "/etc/x", "/usr", "//.sbxd", "/mnt/../sys")
        ],
        ({"seccomp_profile": "unconfined"}, "not allowed"),
        ({"apparmor_profile": " Unconfined"}, "not allowed"),
        ({"capabilities_add": ["SYS_ADMIN"]}, "cannot be granted"),
        ({"cap_drop": ["KIL"]}, "did you mean 'kill'"),
        ({"fs_denny": []}, "did you mean 'fs_deny'"),
        ({"network": {"kind": "deny", "host": []}}, "did you mean 'hosts'"),
        ({"network": "inherti"}, "did you mean 'inherit'"),
        ({"network": "host"}, "network is .*inherit"),
        ({"network": {"kind": "deny", "hosts": ["a"]}}, "no other kind"),
        ({"max_output_bytes": 0}, "more than zero"),
        ({"timeout": "soon"}, "not a duration"),
        ({"env": {"A=B": "c"}}, "not a variable name"),
        ({"fs_deny": ["/usr"]}, "holds the Python"),
    ],
)
def test_refusals_come_before_any_backend(plan, policy, message):
    with pytest.raises(RpcError, match=message) as caught:
        plan(backend="seatbelt", **policy)
    assert caught.value.kind == "invalid_policy"


def test_what_a_backend_cannot_honour_is_refused_by_name(plan):
    with pytest.raises(
        RpcError, match="bwrap backend cannot honour network=bridge, image"
    ) as caught:
        plan(image="debian", network="bridge")
    assert caught.value.kind == "not_supported"


def test_symlinks_are_resolved_before_the_rules_apply(plan, scratch):
    (scratch / "innocent").symlink_to("/etc")
    with pytest.raises(RpcError, match="really /etc"):
        plan(fs_read_allow=[scratch / "innocent"])


def test_a_symlink_that_a_command_could_have_made_grants_nothing(plan, workspace, scratch):
    (scratch / "secret").mkdir()
    for place in (workspace, scratch):
        (place / "out").symlink_to(scratch / "secret")
    assert shows(plan(fs_write_allow=[scratch / "out"]), scratch / "secret")
    with pytest.raises(RpcError, match="a command could have made"):
        plan(fs_write_allow=[workspace / "out"])


def test_no_runtime_creates_a_mount_point_in_the_users_tree(plan, workspace):
    mounts = [{"host_path": "/usr/share", "container_path": workspace / "data"}]
    with pytest.raises(RpcError, match="no such directory"):
        plan(mounts=mounts)
    (workspace / "data").mkdir()
    assert str(workspace / "data") in [mount["target"] for mount in plan(mounts=mounts)["mounts"]]


def test_sbxds_own_paths_cannot_be_granted(plan, daemon):
    with pytest.raises(RpcError, match="sbxd's own"):
        plan(fs_read_allow=[daemon.state / "output"])


def test_a_denied_path_that_a_command_could_create_is_announced(plan, workspace):
    assert "can create it" in plan(fs_deny=[workspace / ".env"])["warnings"][0]
    assert not os.listdir(workspace)


def test_toolchains_bring_what_they_need_and_no_more(plan, daemon):
    home = daemon.home
    shim = program(home / ".pyenv/shims/python")
    version = program(home / ".pyenv/versions/3.12/bin/python")
    tool = program(home / ".local/share/uv/tools/ruff/bin/ruff")
    (tool.parent.parent / "pyvenv.cfg").touch()
    script = program(home / "other-project/bin/script")
    program(home / ".local/bin/plain").with_name("ruff").symlink_to(tool)
    for secret in (".local/share/keyrings/key", "other-project/.env", ".pyenv/.env"):
        program(home / secret)
    path = f"{shim.parent}:{home}/.local/bin:{script.parent}:{home}:{home}/.local/share/keyrings"
    resolved = plan({"env": {"PATH": path}})
    assert all(shows(resolved, wanted) for wanted in (version, tool.parent.parent, script))
    for secret in (".local/share/keyrings/key", "other-project/.env", ".pyenv/.env", "notes"):
        assert not shows(resolved, home / secret)
    assert not shows(plan({"env": {"PATH": path}}, preset="restricted"), shim)


def test_a_command_cannot_widen_the_next_sandbox_through_its_venv(plan, workspace, scratch):
    secret, python = program(scratch / "secret/bin/key"), program(scratch / "python/bin/python3")
    program(scratch / "python/lib/python3.12/os.py")
    (workspace / ".venv/bin").mkdir(parents=True)
    (workspace / ".venv/bin/python").symlink_to(secret)
    (workspace / "tools").symlink_to(secret.parent)
    caller = {"env": {"PATH": f"{workspace}/.venv/bin:{workspace}/tools"}}
    (workspace / ".venv/pyvenv.cfg").write_text(f"home = {secret.parent}\n")
    assert not shows(plan(caller), secret)
    (workspace / ".venv/pyvenv.cfg").write_text(f"home = {python.parent}\n")
    assert shows(plan(caller), python)


def test_a_forged_git_pointer_mounts_no_other_repository(plan, workspace, scratch):
    subprocess.run(["git", "init", "-q", scratch / "other"], check=True)
    (workspace / ".git").write_text(f"gitdir: {scratch}/other/.git\n")
    resolved = plan()
    assert not shows(resolved, scratch / "other/.git") and "not mounted" in resolved["warnings"][0]


def test_a_workspace_cannot_pose_as_a_worktree_of_the_directory_above(plan, scratch):
    workspace = scratch / "worktrees" / "feature"
    workspace.mkdir(parents=True)
    for name, text in {".git": "gitdir: .", "gitdir": ".git", "HEAD": "ref: refs/heads/x"}.items():
        (workspace / name).write_text(text)
    resolved = plan(workspace=workspace)
    assert shows(resolved, workspace) and not shows(resolved, scratch)


def test_hooks_and_includes_that_the_config_names_are_protected(plan, workspace):
    subprocess.run(["git", "init", "-q", workspace], check=True)
    program(workspace / ".husky/pre-commit")
    (workspace / "shared.conf").touch()
    with open(workspace / ".git/config", "a") as config:
        config.write("[core]\nhooksPath = .husky\n[include]\npath = ../shared.conf\n")
    sealed = [m["target"] for m in plan()["mounts"] if m["origin"] == "git"]
    assert {str(workspace / ".husky"), str(workspace / "shared.conf")} <= set(sealed)


def test_flags_beat_the_file_which_beats_the_config(new_daemon, workspace, scratch):
    config = f"""[sandbox]
        timeout = 1
        max_output_bytes = 1
        network = "inherit"
        fs_deny = ["{scratch}/a"]
        fs_read_allow = ["/usr/share"]
        env = {{ A = "config", B = "config", C = "config" }}"""
    (scratch / "policy.toml").write_text(
        f"""[sandbox]
        timeout = 2
        max_output_bytes = "2k"
        preset = "restricted"
        fs_deny = ["{scratch}/b"]
        env = [["B", "file"], ["C", "file"]]"""
    )
    daemon, flags = (
        new_daemon(config=config),
        ["--policy", scratch / "policy.toml", "--env", "C=flag"],
    )
    ran = daemon.ctl(
        "run", *flags, "--timeout", "1m", "--", "printenv", "A", "B", "C", cwd=workspace
    )
    assert ran.stdout.split() == ["config", "file", "flag"]
    policy = daemon.call("process.list")["processes"][0]["policy"]
    assert (policy["timeout"], policy["max_output_bytes"]) == (60, 2048)
    assert (policy["network"], policy["fs_read_allow"]) == ({"kind": "deny"}, [])
    assert policy["fs_deny"] == [f"{scratch}/a", f"{scratch}/b"]
    assert policy["env"] == ["A", "B", "C"]

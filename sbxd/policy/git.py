"""What git needs in a sandbox, and which of its files would run code on the host if changed."""

import os
import re
import subprocess
from contextlib import suppress
from dataclasses import dataclass, field

from sbxd.errors import InvalidPolicy
from sbxd.host import programs
from sbxd.policy.plan import within
from sbxd.policy.view import View

_CARRIED = ("user.name", "user.email", "init.defaultbranch")
_MAX_DEPTH = 6  # of directories below .git/modules


@dataclass
class Repository:
    identity: dict[str, str] = field(default_factory=dict)
    outside: str | None = None  # a git directory beyond the workspace that it provably belongs to
    protected: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)  # must not come to exist
    warnings: list[str] = field(default_factory=list)


Setting = tuple[str, str, str]  # its file, key and value

# Without these words in a repository's config or the user's, the former changes nothing here.
_TELLING = re.compile("include|hookspath|worktree", re.IGNORECASE)
_NAMING = re.compile("include|hookspath", re.IGNORECASE)
_users: tuple[View, list[Setting]] | None = None


def _settings(view: View, git_dir: str | None) -> list[Setting]:
    """Asks git only when it must, as that is a third of the time that a new Plan takes."""
    global _users
    if not _users or not _users[0].unchanged():
        own = View()
        _users = own, _ask_git(own, None)
    seen, settings = _users
    view.include(seen)
    if git_dir is None:
        return settings
    text = view.text(f"{git_dir}/config")
    conditional = any(key.startswith("includeif.") for _, key, _ in settings)
    plain = text and not (
        conditional or _TELLING.search(text) or view.exists(f"{git_dir}/commondir")
    )
    return settings if plain else _ask_git(view, git_dir)


def _ask_git(view: View, git_dir: str | None) -> list[Setting]:
    xdg = os.environ.get("XDG_CONFIG_HOME") or os.path.expanduser("~/.config")
    for path in ("/etc/gitconfig", os.path.expanduser("~/.gitconfig"), f"{xdg}/git/config"):
        view.lstat(view.real(path), exact=True)
    git = programs.system("git")
    if not git:
        return []
    # Of the GIT_ variables, these two are the user's; the rest belong to one invocation of git.
    names = ("HOME", "XDG_CONFIG_HOME", "GIT_CONFIG_GLOBAL", "GIT_CONFIG_SYSTEM")
    env = {name: os.environ[name] for name in names if name in os.environ}
    place = [f"--git-dir={git_dir}"] if git_dir else []
    try:
        listing = subprocess.run(
            [git, *place, "config", "--list", "--null", "--show-origin"],
            env=env,
            cwd="/",
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=10,
        ).stdout
    except subprocess.TimeoutExpired:
        raise InvalidPolicy(
            "git could not read its configuration in 10 seconds", "check `git config --list`"
        ) from None
    words = os.fsdecode(listing).split("\0")
    rows = []
    for origin, entry in zip(words[::2], words[1::2], strict=False):
        key, _, value = entry.partition("\n")
        rows.append((os.path.join("/", origin.removeprefix("file:")), key, value))
        view.lstat(view.real(rows[-1][0]), exact=True)
    return rows


def _pointer(view: View, path: str) -> str:
    """Where a file such as `.git` or `commondir` points."""
    target = view.text(path).removeprefix("gitdir:").strip()
    return view.real(os.path.join(os.path.dirname(path), target)) if target else ""


def _is_git_dir(view: View, path: str) -> bool:
    """Not by HEAD alone, which one command could remove so that the next can write the rest."""
    return any(view.is_file(f"{path}/{name}") for name in ("config", "commondir", "HEAD"))


def inspect(view: View, workspace: str | None) -> Repository:
    repository = Repository()
    git_dir = ""
    dot_git = f"{workspace}/.git"
    if workspace and view.is_file(dot_git):
        repository.protected.append(dot_git)
        git_dir = _pointer(view, dot_git)
    elif workspace and view.is_dir(dot_git):
        git_dir = dot_git
    if git_dir and not _is_git_dir(view, git_dir):
        git_dir = ""
    settings = _settings(view, git_dir or None)
    repository.identity = {key: value for _, key, value in settings if key in _CARRIED}
    if not (workspace and git_dir):
        return repository

    # A command may have written `.git`, so only a directory that points back here is believed.
    above = os.path.dirname(git_dir)
    linked = (
        os.path.basename(above) == "worktrees"
        and _pointer(view, f"{git_dir}/gitdir") == dot_git
        # Or a workspace in any directory named `worktrees` could claim that one's parent.
        and view.is_file(f"{os.path.dirname(above)}/HEAD")
        and view.is_dir(f"{os.path.dirname(above)}/objects")
        and not within(workspace, above)
    )
    common = os.path.dirname(above) if linked else git_dir
    trees = [value for _, key, value in settings if key == "core.worktree"]
    if not within(view.real(common), workspace):
        if linked or any(view.real(os.path.join(git_dir, tree)) == workspace for tree in trees):
            repository.outside = common
        else:
            repository.warnings.append(
                f"the git directory {git_dir} does not name this workspace as its work tree, "
                "so it is not mounted unless you pass it to --write"
            )
    _protect_directory(view, repository, common, workspace)
    _protect_named(view, repository, settings, workspace)
    return repository


def _protect_named(view: View, repository: Repository, settings: list[Setting], tree: str) -> None:
    """The hooks and further config that a work tree's settings name."""
    for file, key, value in settings:
        if key == "core.hookspath" and value:
            path = os.path.join(tree, os.path.expanduser(value))
            if view.real(path) != tree:
                _protect_linked_hooks(view, repository, path)
        elif key.startswith("include") and key.endswith(".path") and value:
            path = os.path.join(os.path.dirname(file), os.path.expanduser(value))
        else:
            continue
        if view.real(path) != tree:
            (repository.protected if view.exists(path) else repository.absent).append(path)


def _protect_linked_hooks(view: View, repository: Repository, hooks: str) -> None:
    """A hook is often a symlink to a script in the work tree."""
    paths = (f"{hooks}/{name}" for name in view.names(hooks))
    for path in filter(os.path.islink, paths):
        if not view.is_dir(path):
            (repository.protected if view.exists(path) else repository.absent).append(path)


def _protect_directory(
    view: View, repository: Repository, git_dir: str, workspace: str, depth: int = 0
) -> None:
    if repository.outside or within(view.real(git_dir), workspace):
        with suppress(OSError):
            os.mkdir(f"{git_dir}/hooks")  # git's own template makes it; a mount needs it
    # `commondir` would send git to another directory for its config and hooks.
    repository.absent.append(f"{git_dir}/commondir")
    _protect_files(view, repository, git_dir, "config", "config.worktree", "hooks")
    _protect_linked_hooks(view, repository, f"{git_dir}/hooks")
    for name in view.names(f"{git_dir}/worktrees"):
        admin = f"{git_dir}/worktrees/{name}"
        tree = _pointer(view, f"{admin}/gitdir")
        if within(tree, workspace) and view.exists(tree):
            repository.protected.append(tree)
            _protect_files(view, repository, admin, "commondir", "gitdir", "config.worktree")
        else:
            repository.protected.append(admin)  # unseen from here, so git would prune it
    _protect_modules(view, repository, f"{git_dir}/modules", workspace, depth)


def _protect_files(view: View, repository: Repository, directory: str, *names: str) -> None:
    for name in names:
        path = f"{directory}/{name}"
        (repository.protected if view.exists(path) else repository.absent).append(path)


def _protect_modules(
    view: View, repository: Repository, directory: str, workspace: str, depth: int
) -> None:
    for name in view.names(directory) if depth < _MAX_DEPTH else ():
        path = f"{directory}/{name}"
        if view.real(path) != f"{view.real(directory)}/{name}":
            continue
        if not _is_git_dir(view, path):
            _protect_modules(view, repository, path, workspace, depth + 1)
            continue
        _protect_directory(view, repository, path, workspace, depth + 1)
        config = view.text(f"{path}/config")
        for line in config.splitlines():
            key, _, value = line.partition("=")
            pointer = os.path.join(path, value.strip(), ".git")
            if key.strip() == "worktree" and view.is_file(pointer):
                repository.protected.append(view.real(pointer))
                # Every submodule's config has the word `worktree`, so `_settings` would ask git.
                settings = _settings(view, path if _NAMING.search(config) else None)
                _protect_named(view, repository, settings, view.real(os.path.dirname(pointer)))

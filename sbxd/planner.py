"""Turning a call's policy into a Plan, and keeping that while the host looks the same."""

import os
from dataclasses import dataclass
from typing import Any

import anyio.to_thread
import msgspec
from msgspec.structs import replace

from sbxctl.caller import minimal_env
from sbxd import config
from sbxd.errors import InvalidPolicy
from sbxd.host import identity
from sbxd.policy import files, layers, tables, values
from sbxd.policy.model import Caller, Policy
from sbxd.policy.plan import Plan, within
from sbxd.policy.resolve import resolve
from sbxd.policy.view import View

_CACHED = 64


@dataclass(frozen=True)
class Planned:
    plan: Plan
    shape: Plan  # without the per-command parts: what a sandbox is built from
    policy: dict[str, Any]  # as merged, with the names of variables but not their values
    view: View
    here: str | None  # the caller's directory, if that is in the workspace


def summary(policy: Policy) -> dict[str, Any]:
    plain: dict[str, Any] = msgspec.to_builtins(replace(policy, env=None))
    return {**plain, "env": sorted(dict(policy.env))} if policy.env else plain


class Planner:
    def __init__(self, settings: config.Settings) -> None:
        self._settings = settings
        self._cache: dict[bytes, Planned] = {}

    async def plan(self, policy: Policy | None = None, caller: Caller | None = None) -> Planned:
        """The policy beats the caller's policy file, which beats SBXD_BACKEND and the config."""
        key = msgspec.msgpack.encode((policy, caller))
        planned = self._cache.pop(key, None)
        if planned is None or not planned.view.unchanged():
            planned = await anyio.to_thread.run_sync(
                self._make, policy or Policy(), caller or Caller()
            )
        self._cache[key] = planned
        if len(self._cache) > _CACHED:
            del self._cache[next(iter(self._cache))]
        return planned

    async def default(self) -> Planned:
        """The built-in policy alone, for probes: a broken config must not fail every backend."""
        return await anyio.to_thread.run_sync(self._finish, View(), Policy(), Caller(env={}))

    def _make(self, policy: Policy, caller: Caller) -> Planned:
        view, path = View(), self._settings.config
        stack = [layers.clean(config.load(view, path).sandbox, path)]
        if backend := caller.backend or os.environ.get("SBXD_BACKEND"):
            stack.append(layers.clean(Policy(backend=backend), "SBXD_BACKEND"))
        if caller.policy_file:
            path = _path(caller.policy_file, "policy_file")
            stack.append(layers.clean(files.load(view, path, files.PolicyFile).sandbox, path))
        return self._finish(view, layers.merge(*stack, layers.clean(policy)), caller)

    def _finish(self, view: View, policy: Policy, caller: Caller) -> Planned:
        notes: tuple[str, ...] = ()
        cwd = caller.cwd and view.real(_path(caller.cwd, "cwd"))
        if cwd and not policy.workspace and policy.workspace_access != "none":
            if not _may_be_project(cwd):
                notes = (f"no workspace is mounted when run from {cwd}; cd to a project first",)
            else:
                policy = replace(policy, workspace=cwd)
        env = minimal_env(dict(os.environ) if caller.env is None else caller.env)
        if caller.env is None:
            env.pop("TERM", None)  # the terminal of whoever happened to start the daemon
        policy_file = caller.policy_file and _path(caller.policy_file, "policy_file")
        try:
            plan = resolve(view, policy, env, self._settings.private, policy_file)
            msgspec.msgpack.encode(plan)
        except OSError as error:
            raise InvalidPolicy(f"cannot resolve the policy: {error}", "try again") from None
        except UnicodeError as error:
            raise InvalidPolicy(
                f"a path or git setting is not UTF-8: {error.args[1]!a}", "rename it"
            ) from None
        shape = replace(
            plan, host_env=(), env=(), setup_command=None, timeout=None, max_output_bytes=0
        )
        plan = replace(plan, warnings=notes + plan.warnings)
        here = cwd if cwd and plan.workspace and within(cwd, plan.workspace) else None
        return Planned(plan, replace(shape, warnings=()), summary(policy), view, here)


def _may_be_project(cwd: str) -> bool:
    system = any(within(cwd, root) for root in tables.SYSTEM)
    # Container images keep their project in /usr/src/app.
    return "/src/" in cwd if system else not within(identity.home(), cwd)


def _path(value: str, key: str) -> str:
    try:
        return values.path(value)
    except ValueError as error:
        raise InvalidPolicy(f"{key}: {error}") from None

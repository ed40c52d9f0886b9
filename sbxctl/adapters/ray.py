"""A sandbox as a Ray actor. Ray picks the node, and that node's own sbxd serves it."""

import asyncio
from collections.abc import Mapping
from typing import Any

import ray

from sbxctl import AsyncClient, AsyncSandbox, InvalidPolicy, Result, ToolResult

__all__ = ["remote_sandbox"]

# Policy keys and Ray options that the arguments stand for.
_DECLARED = {"cpus", "max_memory_bytes", "num_cpus", "memory"}


class SandboxActor:
    """The sandbox has no name, so the daemon destroys it when this process ends in any way."""

    def __init__(self, policy: dict[str, Any]) -> None:
        self._client = AsyncClient(policy)
        self._made: AsyncSandbox | None = None
        self._making = asyncio.Lock()

    async def _sandbox(self) -> AsyncSandbox:
        # Not in __init__, where Ray would turn a refused policy into "the actor died".
        async with self._making:
            self._made = self._made or await self._client.sandbox()
            return self._made

    async def id(self) -> str:
        return (await self._sandbox()).id

    async def run(self, command: str | list[str], **options: Any) -> Result:
        return await (await self._sandbox()).run(command, **options)

    async def read_file(self, path: str, **options: Any) -> bytes:
        return await (await self._sandbox()).read_file(path, **options)

    async def write_file(self, path: str, data: str | bytes, **options: Any) -> None:
        await (await self._sandbox()).write_file(path, data, **options)

    async def tools(self) -> list[dict[str, Any]]:
        return await (await self._sandbox()).tools()

    async def call_tool(self, name: str, arguments: dict[str, Any] | None = None) -> ToolResult:
        return await (await self._sandbox()).call_tool(name, arguments)


_Remote: Any = ray.remote(SandboxActor)


def remote_sandbox(
    policy: Mapping[str, Any] | None = None,
    *,
    cpus: float | None = None,
    memory: int | None = None,
    **options: Any,
) -> Any:
    """Start an actor. `cpus` and `memory` (bytes) are both its Ray resources and its limits.

    Paths in `policy` are the node's. `options` go to Ray, as in `Actor.options`.
    """
    policy = dict(policy or {})
    if stated := sorted(_DECLARED & {*policy, *options}):
        raise InvalidPolicy(
            f"{stated[0]} would reach only one of Ray and the sandbox",
            "pass `cpus` or `memory` to remote_sandbox instead",
            "invalid_policy",
        )
    if cpus is not None:
        policy["cpus"] = options["num_cpus"] = cpus
    if memory is not None:
        policy["max_memory_bytes"] = options["memory"] = memory
    return _Remote.options(**options).remote(policy)

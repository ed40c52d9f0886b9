"""The `container` table of a policy."""

from sbxd.schema import Input


class ContainerOptions(Input, frozen=True):
    name_prefix: str | None = None
    tmpfs: tuple[str, ...] | None = None
    user: str | None = None

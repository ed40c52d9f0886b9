"""The `ssh` table of a policy."""

from sbxd.schema import Input


class SshOptions(Input, frozen=True):
    target: str | None = None
    identity_file: str | None = None
    workspace_root: str | None = None
    workspace_mode: str | None = None

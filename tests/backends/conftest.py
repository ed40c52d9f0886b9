import pytest

from sbxd.policy import layers
from sbxd.policy.filesystem import Private
from sbxd.policy.model import Policy
from sbxd.policy.resolve import resolve
from sbxd.policy.view import View


@pytest.fixture
def plan(scratch, workspace):
    """Resolves a policy without a daemon."""

    def make(**keys):
        policy = layers.merge(layers.clean(Policy(workspace=str(workspace), **keys)))
        return resolve(View(), policy, {}, Private((), str(scratch / "config.toml")))

    return make

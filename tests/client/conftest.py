import pytest

from tests.support.client import using


@pytest.fixture(autouse=True)
def _shared_daemon(daemon):
    with using(daemon):
        yield


@pytest.fixture
def own_daemon(new_daemon):
    """Not started: the client does that."""
    with using(new_daemon()) as daemon:
        yield daemon


@pytest.fixture
def anyio_backend():
    return "asyncio"

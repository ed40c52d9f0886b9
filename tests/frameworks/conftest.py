import pytest

from tests.support.client import using


@pytest.fixture(scope="session", autouse=True)
def _daemon_in_use(daemon):
    with using(daemon):
        yield

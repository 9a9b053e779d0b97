"""For the modules that run a real hub, each as its own `hub` fixture."""

import httpx2
import pytest

from tests.support.fix_peer import Engine
from tests.support.hub_process import TOKEN
from tests.support.panel import bearer


@pytest.fixture(scope="module")
def me1(hub):
    with Engine(hub.fix_port) as engine:
        yield engine


@pytest.fixture(scope="module")
def api(hub):
    with httpx2.Client(base_url=f"{hub.url}/api", headers=bearer(TOKEN), timeout=60) as client:
        yield client

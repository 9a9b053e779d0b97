import pytest

from sor_hub.lab.counterparties.strict.venue import StrictVenue
from tests.lab.counterparties.strict.client import Client
from tests.support.background_loop import BackgroundLoop


@pytest.fixture(scope="module")
def loop():
    with BackgroundLoop() as running:
        yield running


@pytest.fixture
def connect(loop):
    clients = []

    def start(profile, logon=(), **changes):
        """With `logon=None` the client has not dialled."""
        venue = StrictVenue(profile, **changes)
        loop.run(venue.start())
        clients.append(client := Client(venue))
        if logon is not None:
            assert client.dial(dict(logon))[35] == "A"
        return venue, client

    yield start
    for client in clients:
        loop.call(client.venue.stop)
        client.close()

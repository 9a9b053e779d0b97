import pytest

from tests.support.fix_peer import Engine, Venue, fill
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.link_host import Host


@pytest.fixture
def hosts():
    """Makes a host, or given one, kills it and makes its successor."""
    made = []

    def make(predecessor=None):
        if predecessor is not None:
            predecessor.close()
        made.append(Host(predecessor))
        return made[-1]

    yield make
    for host in made:
        host.close()


@pytest.fixture
def host(hosts):
    return hosts()


@pytest.fixture
def me(host):
    """An engine that is logged on to `host`, which acknowledges its orders."""
    host.upstream()
    host.open_acceptor()
    host.on_event = host.acknowledge
    engine = Engine(host.port)
    engine.logon()
    yield engine
    engine.disconnect()
    assert not engine.faults


@pytest.fixture(scope="module")
def alpha():
    with Venue() as venue:
        yield venue


@pytest.fixture(scope="module")
def hub(tmp_path_factory, new_database, redis_url, alpha):
    """One real hub, with more sessions than a module has tests, so each has one to itself."""
    config = hub_config({"ALPHA": venue_settings(alpha.port, price_decimals=8, allocations=True)})
    config["sessions"] = dict.fromkeys((f"E{n}" for n in range(70)), config["sessions"]["ME1"])
    config["sessions"]["COPY"] = {"role": "drop_copy"}
    config["sessions"]["STOCK"] = {**config["sessions"]["E0"], "confirms_trades": True}
    config["sessions"]["STOCK50"] = config["sessions"]["STOCK"] | {
        "version": "FIXT.1.1",
        "dialect": "hub",
    }
    with HubProcess(tmp_path_factory.mktemp("hub"), new_database(), redis_url, config) as hub:
        hub.wait_for_venues("ALPHA")
        hub.unused_sessions = iter(config["sessions"])
        yield hub
    assert "Traceback" not in hub.output


@pytest.fixture
def trader(hub, alpha):
    """An engine that is logged on to the real hub, and has had the three announcements."""
    alpha.behaviour = fill
    engine = Engine(hub.fix_port, next(hub.unused_sessions))
    engine.logon()
    engine.wait_for("h", count=3)
    yield engine
    engine.disconnect()
    assert not engine.faults

import asyncio
from decimal import Decimal

import pytest
from structlog.testing import capture_logs

from sor_hub.model.events import VenueDown, VenueReported, VenueUp
from sor_hub.plugin import Accepted, Ended, Unreadable
from sor_hub.venues import general
from tests.support.venues import CANCEL, ID, SLICE, Instance

SOURCE = """import asyncio, sys, threading
from decimal import Decimal
from sor_hub.plugin import *
async def boom(): sys.exit("boom")
class Mine(VenuePlugin):
    def start(self):
        self.host.up(all_or_none=False)
        {start}
    def stop(self):
        {stop}
    def send(self, request):
        {send}
"""


def write(directory, start="pass", stop="pass", send="return True"):
    (directory / "mine.py").write_text(SOURCE.format(start=start, stop=stop, send=send))


async def run(directory, **bodies):
    write(directory, **bodies)
    hub = Instance(directory)
    return hub, await hub.start("mine.py:Mine")


async def test_reports_made_in_send_reach_the_core_after_it_has_returned(tmp_path):
    send = "for kind in (Accepted, Ended): self.host.report(kind(request.slice_id))"
    hub, venue = await run(tmp_path, send=send)
    assert hub.events == [VenueUp(hub.events[0].at_us, "V", all_or_none=False)]
    assert venue.send(SLICE) is True  # though the plugin forgot to say so
    assert hub.reports == []
    await hub.until(lambda: hub.reports)
    assert hub.reports == [Accepted(ID), Ended(ID)]


async def test_reports_from_a_thread_all_arrive_in_order(tmp_path, monkeypatch):
    monkeypatch.setattr(general, "MAX_WAITING_REPORTS", 50)
    work = "lambda: [self.host.report(Ended('1S1', Decimal(n))) for n in range(500)]"
    hub, _ = await run(tmp_path, start=f"threading.Thread(target={work}).start()")
    await hub.until(lambda: len(hub.reports) == 500)
    assert [report.cum_quantity for report in hub.reports] == list(range(500))


async def test_an_unfit_report_is_kept_and_takes_no_venue_out(tmp_path):
    hub, venue = await run(tmp_path, send="self.host.report(Filled('1S1', 'E', 1.5, 2.5))")
    venue.send(SLICE)
    await hub.until(lambda: hub.reports)
    assert isinstance(hub.reports[0], Unreadable)
    assert ("1.5" in hub.reports[0].raw, hub.reports[0].slice_id) == (True, "1S1")
    assert venue.fault is None


@pytest.mark.parametrize(
    ("start", "doing"),
    [
        ("sys.exit('boom')", "start"),
        ("self.host.call_later(0, lambda: sys.exit('boom'))", "a callback"),
        ("self.host.spawn(boom())", "a coroutine"),
    ],
)
async def test_a_plugin_that_raises_is_taken_out_and_says_why(tmp_path, start, doing):
    hub, venue = await run(tmp_path, start=start)
    await hub.until(lambda: venue.fault)
    await asyncio.sleep(0)
    why = f"its plugin failed in {doing}: SystemExit: boom"
    assert hub.events[-1] == VenueDown(hub.events[-1].at_us, "V", why, fault=True)
    assert venue.send(SLICE) is False


async def test_a_slice_whose_send_raised_may_have_left_and_its_reports_still_count(tmp_path):
    send = (
        "self.host.call_later(0.001, lambda: self.host.report(Ended('1S1'))); self.host.up(); 1/0"
    )
    hub, venue = await run(tmp_path, send=send)
    assert [venue.send(SLICE), venue.send(SLICE)] == [True, False]
    await hub.until(lambda: hub.reports)
    states = [event for event in hub.events if not isinstance(event, VenueReported)]
    assert "ZeroDivisionError" in states[-1].why
    assert venue.send(CANCEL) is True


async def test_a_plugin_that_says_up_and_raises_in_one_call_gets_no_slice(tmp_path):
    hub, venue = await run(tmp_path, send="self.host.up(); 1/0")
    venue.send(SLICE)
    await hub.until(lambda: venue.fault)
    assert venue.send(SLICE) is False


@pytest.mark.parametrize("broken", ["1/0", "def ("])
async def test_recovery_loads_the_mended_file(tmp_path, broken):
    hub, venue = await run(tmp_path, start=broken, stop="1/0")
    venue.recover()
    assert [event.fault for event in hub.events] == [True, True]
    write(tmp_path)
    venue.recover()
    assert isinstance(hub.events[-1], VenueUp)  # ahead of the command, whose answer depends on it
    assert venue.send(SLICE) is True


async def test_recovery_leaves_a_working_venue_alone(tmp_path):
    hub, venue = await run(tmp_path)
    venue.recover()
    await asyncio.sleep(0)
    assert len(hub.events) == 1


async def test_a_stopped_plugin_can_report_but_no_longer_speaks_for_the_venue(tmp_path):
    goodbye = """async def goodbye():
            await asyncio.sleep(0)
            self.host.up()
            self.host.report(Ended('1S1', Decimal(0)))
        self.host.spawn(goodbye())"""
    hub, venue = await run(tmp_path, start="self.host.spawn(asyncio.sleep(999))", stop=goodbye)
    with capture_logs() as lines:
        venue.stop()
    assert [(line["event"], line["log_level"]) for line in lines] == [("venue down", "info")]
    assert not venue.stopped
    assert venue.send(SLICE) is False
    await hub.until(lambda: venue.stopped and hub.reports)
    venue.close()
    assert [type(event) for event in hub.events] == [VenueUp, VenueDown, VenueReported]
    assert hub.reports == [Ended("1S1", Decimal(0))]
    await hub.until(lambda: len(asyncio.all_tasks()) == 1)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"port": 0}, "options.port"),
        ({"password_env": "SOR_TEST_UNSET"}, "SOR_TEST_UNSET (password_env) is not set"),
        ({"tls": True, "tls_ca_file": "absent.pem"}, "cannot read tls_ca_file absent.pem"),
        ({"tls": True, "tls_cert_file": "absent.pem"}, "cannot read tls_cert_file absent.pem"),
    ],
)
async def test_a_fix_venue_that_cannot_be_set_up_says_why(options, words):
    hub = Instance()
    venue = await hub.start("generic_fix", **{"host": "127.0.0.1", "port": 1, **options})
    assert hub.events[0].fault
    assert words in hub.events[0].why
    assert (venue.link, venue.send(SLICE)) == (None, False)
    venue.stop()
    assert venue.stopped

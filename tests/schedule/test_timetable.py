"""When a session's sequence numbers are reset, as its hours are edited and the clock is stepped."""

from datetime import date, datetime
from types import SimpleNamespace

import pytest

from sor_hub.fix.session.link import Link
from sor_hub.fix.session.machine import Machine
from sor_hub.fix.spec import SessionSpec
from sor_hub.model.config import Session
from sor_hub.model.wire import SequenceNumbers
from sor_hub.runtime.peers.logouts import Logouts
from sor_hub.runtime.peers.timetable import Timetable
from tests.support.venues import Instance

DAILY = {"opens": "09:30", "closes": "16:00", "reset": "daily"}
WEEKLY = DAILY | {"reset": "weekly"}
TOKYO = DAILY | {"opens": "00:00", "closes": "23:00", "timezone": "Asia/Tokyo"}


def resets(*steps):
    """The steps at which the numbers went back to 1. The 11th of March 2026 is a Wednesday."""
    logouts = Logouts(print)
    timetable = Timetable(logouts, date(2026, 3, 11))
    link = Link(
        Machine(SessionSpec("FIX.4.4", "SOR", "ME"), SequenceNumbers("ME")), Instance(), None
    )
    found = []
    for moment, hours in steps:
        at = datetime.fromisoformat(f"2026-03-{moment}+00:00")
        settings = Session(hours=hours) if isinstance(hours, dict) else Session(reset_daily=hours)
        timetable.day = max(timetable.day, at.date())
        link.set_sequence(50, 50)
        session = SimpleNamespace(link=link, settings=settings)
        timetable.keep([session], [], int(at.timestamp()) * 1_000_000)
        logouts.advance(None)
        found += [moment] * (link.next_out == 1)
    return found


def test_a_clock_that_steps_back_over_the_opening_brings_no_second_reset():
    moments = ("11 09:00", "11 09:30", "11 09:29", "11 09:31", "12 09:30")
    assert resets(*((each, DAILY) for each in moments)) == ["11 09:30", "12 09:30"]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (WEEKLY, DAILY),
        (WEEKLY, True),
        (WEEKLY, WEEKLY | {"days": ["wed", "thu"]}),
        (DAILY, DAILY | {"opens": "15:30"}),
        (DAILY, TOKYO),
        (False, TOKYO),
        (True, TOKYO),
        (False, DAILY),
    ],
)
def test_an_edit_does_not_reset_a_session_that_is_open(before, after):
    assert resets(("11 15:10", before), ("11 15:11", after), ("11 15:40", after)) == []


def test_the_next_opening_after_an_edit_resets():
    assert resets(("11 15:00", WEEKLY), ("11 15:01", DAILY), ("12 09:30", DAILY)) == ["12 09:30"]
    assert resets(("11 08:00", False), ("11 08:01", DAILY), ("11 09:30", DAILY)) == ["11 09:30"]


def test_an_opening_that_is_moved_into_the_past_still_has_its_reset():
    assert resets(("11 08:00", DAILY), ("11 08:01", DAILY | {"opens": "07:00"})) == ["11 08:01"]

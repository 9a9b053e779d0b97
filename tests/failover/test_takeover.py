"""One story, told once: a pair in mid-business is killed, and the warm instance carries on."""

import signal
from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from sor_hub.model.operations import CommandKind
from sor_hub.store.commands import issue_command
from sor_hub.store.database import open_engine
from tests.support import fix_peer
from tests.support.fix_peer import Engine, Venue, utc
from tests.support.hub_process import HubProcess, hub_config, venue_settings
from tests.support.pairs import assert_unbroken, take_over
from tests.support.waiting import wait_until

NAMES = ("ALPHA", "BRAVO", "DESK", "SHUT", "SPARE")


def configuration(venues):
    settings = {name: venue_settings(venue.port) for name, venue in venues.items()}
    settings["ALPHA"] |= {"allocations": True, "allocation_timeout_ms": 600_000}
    settings["ALPHA"] |= {"bust_timeout_ms": 600_000, "timeout_ms": 100_000}
    settings["DESK"] |= {"bust": "email", "shutoff_on_manual_bust": False}
    settings["SHUT"] |= {"sla_ms": 10, "timeout_ms": 20, "max_timeouts": 1}
    config = hub_config(settings)
    config["sessions"] = {name: {"budget_ms": {"single": 100_000}} for name in ("ME1", "ME2")}
    # Each unit has its own venues, which lets an order choose where it goes.
    config["business_units"] = {name: {"mpids": {name: "MPID"}} for name in NAMES}
    config["business_units"]["BOTH"] = {"mpids": {"ALPHA": "MPID", "BRAVO": "MPID"}}
    return config


def do_business(s):
    engine, alpha = s.engine, s.venues["ALPHA"]
    s.traded = engine.final(engine.order())
    s.first_turn = engine.final(engine.order(business_unit="BOTH", tags={526: "KEY"}))
    engine.refuse(engine.final(engine.order(business_unit="DESK")))
    wait_until(lambda: s.hot.query("SELECT 1 FROM breaks"), "the manual break")
    s.venues["SHUT"].behaviour = fix_peer.silent
    engine.final(engine.order(business_unit="SHUT"))
    with open_engine(s.hot.database_url) as database:
        issue_command(database, CommandKind.VENUE, "SPARE", "close", "test", "operator")
        issue_command(database, CommandKind.SERVICE, "ping", "close", "test", "operator")
    alpha.answers_allocations = False
    s.alloc_id = engine.allocate(s.traded[11], {"ACCOUNT": 100})
    s.allocation = alpha.wait_for("J")


def leave_things_half_done(s):
    engine, alpha, absent = s.engine, s.venues["ALPHA"], s.absent
    alpha.behaviour = fix_peer.silent

    def live_slice(sender, **terms):
        count = len(alpha.slices) + 1
        return sender.order(**terms), alpha.wait_for("D", count=count)

    s.unheard, unheard_slice = live_slice(absent)
    absent.report(s.unheard, "0")
    absent.disconnect()
    alpha.fill(unheard_slice)
    s.part_filled, s.part_slice = live_slice(engine, quantity=300)
    s.part_fill = alpha.fill(s.part_slice, 100)
    s.filled_in_the_dark, s.dark_slice = live_slice(engine)
    wait_until(lambda: s.hot.query("SELECT 1 FROM fills WHERE exec_id = %s", s.part_fill))


@pytest.fixture(scope="module")
def story(tmp_path_factory, new_database, redis_url):
    directory, url, s = tmp_path_factory.mktemp("takeover"), new_database(), SimpleNamespace()
    with ExitStack() as stack:
        s.venues = {name: stack.enter_context(Venue(name)) for name in NAMES}
        config = configuration(s.venues)
        s.hot = HubProcess(directory / "a", url, redis_url, config)
        s.warm = HubProcess(directory / "b", url, redis_url)
        for hub in (s.hot, s.warm):
            stack.callback(hub.close)
        s.hot.start()
        s.warm.start(None)
        s.hot.wait_for_venues(*NAMES)
        s.engine = stack.enter_context(Engine(s.hot.fix_port, business_unit="ALPHA"))
        s.absent = stack.enter_context(Engine(s.hot.fix_port, "ME2", business_unit="ALPHA"))
        do_business(s)
        s.warm.wait_for("is warm")
        leave_things_half_done(s)
        s.warm.process.send_signal(signal.SIGSTOP)  # so that for a while no hub is up
        s.hot.kill()
        s.venues["ALPHA"].wait_disconnected()
        s.dark_fill = s.venues["ALPHA"].fill(s.dark_slice)
        s.venues["ALPHA"].behaviour = fix_peer.fill
        s.sent_in_the_dark = s.engine.order()
        s.warm.process.send_signal(signal.SIGCONT)
        s.warm.wait_for("is hot")
        wait_until(lambda: s.venues["ALPHA"].find("H"), "ALPHA to be asked")
        s.warm.wait_for_venues(*NAMES)
        take_over(s.warm, s.engine, s.absent)
        yield s


def test_sequence_numbers_carry_on_both_ways(story):
    assert story.engine.final(story.engine.order())[150] == "F"
    for peer in (story.engine, story.absent, *story.venues.values()):
        first, second = peer.find("A")
        assert int(first[34]) == 1 < int(second[34])
        peer.ping()
        assert_unbroken(peer)


def test_an_order_sent_while_no_hub_was_up_is_asked_for_and_worked(story):
    assert story.engine.final(story.sent_in_the_dark)[150] == "F"


def test_a_report_stored_but_not_received_comes_again_flagged(story):
    report = story.absent.final(story.unheard)
    assert (report[150], report[43], report[17]) == ("F", "Y", f"{report[37]}R1")
    assert len(story.absent.reports(story.unheard)) == 2


@pytest.mark.parametrize(
    ("order", "fill"), [("part_filled", "part_fill"), ("filled_in_the_dark", "dark_fill")]
)
def test_an_interrupted_attempt_is_closed_and_its_fill_broken(story, order, fill):
    report, exec_id = story.engine.final(getattr(story, order)), getattr(story, fill)
    assert (report[150], report[14], report[20010]) == ("4", "0", "recovery")
    query = "SELECT 1 FROM fills WHERE exec_id = %s AND state = 'busted'"
    wait_until(lambda: story.warm.query(query, exec_id), "the bust")
    assert exec_id not in story.venues["ALPHA"].fills


def test_a_live_slice_is_cancelled_and_no_slice_is_sent_twice(story):
    alpha = story.venues["ALPHA"]
    alpha.wait_for("F", {41: story.part_slice[11]})
    ids = [message[11] for message in alpha.received if message.type == "D"]
    assert len(ids) == len(set(ids))


def test_operations_are_told(story):
    (alert,) = story.warm.query("SELECT body FROM alerts WHERE kind = 'recovery'")
    assert story.part_filled in alert.body and story.filled_in_the_dark in alert.body


def test_a_cursor_carries_over(story):
    report = story.engine.final(story.engine.order(business_unit="BOTH", tags={526: "KEY"}))
    assert {story.first_turn[30], report[30]} == {"ALPHA", "BRAVO"}


def test_shutoffs_counts_and_overrides_carry_over(story):
    engine = story.engine
    for unit in ("SHUT", "SPARE"):
        assert engine.final(engine.order(business_unit=unit))[150] == "8"
    assert engine.final(engine.order(tags={20001: "P"}))[20010] == "service_closed"
    (row,) = story.warm.query("SELECT shut_off, timeouts FROM venue_status WHERE venue = 'SHUT'")
    assert row == (True, 1)
    assert (len(story.venues["SHUT"].slices), story.venues["SPARE"].slices) == (1, [])


def test_an_open_break_can_be_closed_on_the_new_instance(story):
    query = "SELECT attempt_id, state FROM breaks WHERE venue = 'DESK'"
    ((attempt_id, state),) = story.warm.query(query)
    assert state == "manual"
    with open_engine(story.warm.database_url) as database:
        issue_command(database, CommandKind.BREAK, f"{attempt_id}/1", "close", "done", "operator")
    assert story.warm.query(query)[0].state == "closed"


def test_a_pending_allocation_gets_its_answer(story):
    story.venues["ALPHA"].answer_allocation(story.allocation)
    assert story.engine.wait_for("P", {70: story.alloc_id})[87] == "0"


def test_a_known_cl_ord_id_is_still_known(story):
    engine, name = story.engine, story.traded[11]
    engine.order(name, header={97: "Y", 122: utc()})
    assert engine.report(name, "F", count=2)[17] == story.traded[17]
    engine.order(name)
    assert engine.report(name, "8")[20010] == "duplicate_order"

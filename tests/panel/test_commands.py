"""The requester's side of a command, against pairs that answer as each test says."""

import itertools
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from types import SimpleNamespace

import pytest
from sqlalchemy import event, update
from sqlalchemy.exc import OperationalError

from sor_hub.store.commands import (
    CommandRefused,
    CommandTimedOut,
    InvalidCommand,
    NoHotInstance,
    issue_command,
)
from sor_hub.store.lease import Lease
from sor_hub.store.tables.instances import fix_sessions, instances, leases
from sor_hub.store.tables.operations import audit, commands
from sor_hub.store.takeover import take_waiting_commands
from tests.support.panel import add_pair, add_token, answering, client_of, configure, rows_of, store

CLOSE_ALPHA = ("venue", "ALPHA", "close", "maintenance", "operator")
LOG_OUT = ("session", "ME1", "logout", "asked to", "operator")


def test_a_command_goes_to_every_hot_pair_and_is_audited_once(engine):
    add_pair(engine, 1)
    add_pair(engine, 2)
    with answering(engine, pair1="applied", pair2="applied"):
        applied = issue_command(engine, *CLOSE_ALPHA, timeout_s=60)
    assert applied.pairs == (1, 2)
    (entry,) = client_of(engine).get("/api/audit").json()["items"]
    assert (entry["author"], entry["action"], entry["target"], entry["detail"]) == (
        "operator", "venue.close", "ALPHA", "maintenance",
    )  # fmt: skip
    assert sorted(result["pair"] for result in entry["results"]) == [1, 2]


@pytest.mark.parametrize(
    "change",
    [
        update(leases).values(released=True),
        update(leases).values(expires_at="2020-01-01Z"),
        update(instances).values(seen_at="2020-01-01Z"),
        update(instances).values(role="warm"),
    ],
    ids=["released", "expired", "unseen", "warm"],
)
def test_with_no_hot_instance_nothing_is_written(engine, change):
    add_pair(engine)
    with engine.begin() as connection:
        connection.execute(change)
    with pytest.raises(NoHotInstance, match="no hot instance"):
        issue_command(engine, *CLOSE_ALPHA)
    assert rows_of(engine, commands) == rows_of(engine, audit) == []


def test_a_command_that_nobody_takes_is_withdrawn(engine):
    add_pair(engine)
    with pytest.raises(CommandTimedOut, match="will not fire later"):
        issue_command(engine, *CLOSE_ALPHA, timeout_s=0.05)
    assert [row.state for row in rows_of(engine, commands)] == ["withdrawn"]


def test_losing_the_database_after_the_write_is_not_reported_as_no_change(engine):
    add_pair(engine)

    checkouts = itertools.count()

    @event.listens_for(engine, "checkout")
    def only_the_first_connection_works(*_):
        if next(checkouts):
            raise OperationalError("", None, ConnectionError())

    with pytest.raises(CommandTimedOut, match="check its effect"):
        issue_command(engine, *CLOSE_ALPHA)


def takes_over(engine, pair):
    """What an instance that has just won the pair's lease is to obey."""
    with engine.begin() as connection:
        won = update(leases).where(leases.c.pair == pair).values(epoch=leases.c.epoch + 1)
        epoch = connection.scalar(won.returning(leases.c.epoch))
    waiting = take_waiting_commands(engine, Lease((pair,), epoch, 0, [], None, True))
    return [(each.target, each.action) for each in waiting]


@pytest.fixture
def give(engine):
    """Gives commands that pair 1 applies, while pair 2 is down."""
    add_pair(engine, 1)
    add_pair(engine, 2, hot=False)
    with answering(engine, pair1="applied"):
        yield lambda *command: issue_command(engine, *command, "why", "operator", timeout_s=60)


def test_stops_wait_for_a_pair_in_order_until_it_has_stored_their_results(engine, give):
    stops = [
        ("venue", "ALPHA", "close"),
        ("kill_switch", "", "engage"),
        ("service", "ping", "close"),
    ]
    for stop in stops:
        applied = give(*stop)
        assert (applied.pairs, applied.waiting, applied.not_told) == ((1,), (2,), ())
    assert applied.text == (
        "pair 1: applied by pair1; pair 2: no hot instance, so it waits, "
        "and is applied before that pair takes an order"
    )
    assert takes_over(engine, 2) == takes_over(engine, 2) == [stop[1:] for stop in stops]
    with engine.begin() as connection:
        connection.execute(update(commands).values(state="applied"))
    assert takes_over(engine, 2) == takes_over(engine, 1) == []


def test_of_the_same_stop_given_twice_one_waits(engine, give):
    assert give("venue", "ALPHA", "close") == give("venue", "ALPHA", "close")
    assert takes_over(engine, 2) == [("ALPHA", "close")]


def test_a_command_that_opens_never_waits_and_withdraws_the_stop_that_does(engine, give):
    not_told = "pair 2: no hot instance, so it was not told: repeat this when it is hot"
    assert give("kill_switch", "BU1", "lift").text.endswith(not_told)
    give("kill_switch", "", "engage")
    give("kill_switch", "BU1", "engage")
    lifted = give("kill_switch", "", "lift")
    assert (lifted.waiting, lifted.not_told) == ((), (2,))
    assert lifted.text.endswith(f"{not_told} (the engage that waited for it is withdrawn)")
    assert takes_over(engine, 2) == [("BU1", "engage")]


def test_a_new_pair_gets_the_stops_that_stand(engine, give):
    give("venue", "ALPHA", "close")
    give("venue", "BRAVO", "close")
    give("venue", "ALPHA", "reopen")
    add_pair(engine, 3)
    assert takes_over(engine, 3) == [("BRAVO", "close")]


def test_a_stop_that_no_pair_applied_waits_for_none(engine):
    add_pair(engine, 1)
    add_pair(engine, 2, hot=False)
    with pytest.raises(CommandTimedOut, match=r"will not fire later; pair 2: .* not told$"):
        issue_command(engine, *CLOSE_ALPHA, timeout_s=0.05)
    with answering(engine, pair1="refused"), pytest.raises(CommandRefused):
        issue_command(engine, *CLOSE_ALPHA, timeout_s=60)
    assert takes_over(engine, 1) == takes_over(engine, 2) == []


def test_a_stop_that_a_hot_pair_does_not_take_fails_and_still_waits(engine, monkeypatch):
    add_pair(engine, 1)
    add_pair(engine, 2)

    def pair_1_applies_it_and_time_runs_out(_):
        with engine.begin() as connection:
            connection.execute(update(commands).where(commands.c.pair == 1).values(state="applied"))
        clock.now_s += 60

    clock = SimpleNamespace(now_s=0, sleep=pair_1_applies_it_and_time_runs_out)
    clock.monotonic = lambda: clock.now_s
    monkeypatch.setattr("sor_hub.store.commands.time", clock)
    with pytest.raises(CommandTimedOut, match=r"pair 2: .* may still be trading: it waits"):
        issue_command(engine, *CLOSE_ALPHA, timeout_s=0.001)
    assert takes_over(engine, 2) == [("ALPHA", "close")]


@pytest.mark.parametrize(("left_s", "again"), [(60, [("", "lift")]), (-1, [])])
def test_a_command_lost_with_its_instance_is_taken_again_until_it_expires(engine, left_s, again):
    add_pair(engine)
    lift = {"kind": "kill_switch", "target": "", "action": "lift", "reason": "why", "author": "me"}
    expires_at = datetime.now(UTC) + timedelta(seconds=left_s)
    store(engine, commands, lift | {"pair": 1, "state": "taken", "expires_at": expires_at})
    assert takes_over(engine, 1) == again


def test_a_stop_cannot_be_for_one_pair(engine):
    with pytest.raises(InvalidCommand, match="for every pair"):
        issue_command(engine, *CLOSE_ALPHA, pair=1)


def test_one_pair_refusing_fails_a_venue_command_but_not_a_session_command(engine):
    add_pair(engine, 1)
    add_pair(engine, 2)
    with answering(engine, pair1="refused", pair2="applied"):
        with pytest.raises(CommandRefused, match="pair 1: refused by pair1; pair 2: applied"):
            issue_command(engine, *CLOSE_ALPHA, timeout_s=60)
        assert issue_command(engine, *LOG_OUT, timeout_s=60).text == "applied by pair2"
        with pytest.raises(CommandRefused):
            issue_command(engine, *LOG_OUT, pair=1, timeout_s=60)


def test_sequence_numbers_are_never_set_on_two_pairs_at_once(engine):
    marks = dict.fromkeys(("generation", "next_in", "next_out", "written"), 1)
    for pair in (1, 2):
        add_pair(engine, pair)
        flags = {"logged_on": False, "disabled": False, "address": ""}
        store(engine, fix_sessions, {"pair": pair, "peer": "venue:ALPHA"} | marks | flags)
    command = ("session", "venue:ALPHA", "set_sequence", "agreed by phone", "operator")
    with pytest.raises(InvalidCommand, match="say which pair"):
        issue_command(engine, *command, next_in=7)
    with answering(engine, pair2="applied"):
        issue_command(engine, *command, next_in=7, pair=2, timeout_s=60)
    assert [(row.pair, row.next_in, row.next_out) for row in rows_of(engine, commands)] == [
        (2, 7, None)
    ]


def test_each_failure_has_its_own_status_and_words(engine):
    configure(engine)
    client = client_of(engine)

    def post(path="/api/venues/ALPHA/override", **body):
        response = client.post(path, json={"reason": "why"} | body)
        return response.status_code, response.json().get("detail", "")

    assert post(action="close") == (
        503,
        "there is no hot instance, so nothing was changed, and nothing will change later",
    )
    add_pair(engine)
    assert post("/api/venues/ALFA/override", action="close")[0] == 404
    assert post("/api/services/dark/override", action="close")[0] == 404
    assert post("/api/kill-switch", engaged=True, business_unit="BU9")[0] == 404
    assert post("/api/kill-switch", engaged=True, businessUnit="BU1")[0] == 422
    assert post("/api/kill-switch", engaged="no")[0] == 422
    assert post("/api/sessions/ME1/command", action="set_sequence")[0] == 422
    assert post("/api/sessions/ME1/command", action="reset", next_in=4)[0] == 422
    assert post(action="shut")[0] == 422
    for reason in ("", "  ", "x" * 501, "a\x00b"):
        assert post(action="close", reason=reason)[0] == 422
    assert rows_of(engine, commands) == []
    with answering(engine, pair1="refused"):
        assert post(action="close") == (409, "refused by pair1")


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"quantity": "40"}, "give both"),
        ({"price": "10"}, "give both"),
        ({"quantity": "0", "price": "10"}, "the quantity must be above zero"),
        ({"quantity": "40", "price": "-1"}, "the price must be above zero"),
        ({"quantity": "1,000", "price": "10"}, "not a plain decimal"),
        ({"quantity": "40", "price": "NaN"}, "not a plain decimal"),
        ({"quantity": "1" * 13, "price": "10"}, "more than 12 digits"),
    ],
)
def test_a_settlement_with_bad_terms_is_not_written(engine, terms, words):
    add_pair(engine)
    client, body = client_of(engine), {"reason": "by phone", **terms}
    form = body | {"target": "7S1", "action": "settle"}
    for answer in (
        client.post("/api/slices/7S1/settle", json=body),
        client.post("/commands/slice", data=form),
    ):
        assert answer.status_code in (400, 422)
        assert words in answer.text.lower()
    assert rows_of(engine, commands) == rows_of(engine, audit) == []


def test_the_pair_that_holds_a_slice_is_enough_and_the_terms_are_stored_and_audited(engine):
    add_pair(engine, 1)
    add_pair(engine, 2)
    body = {"reason": "by phone", "quantity": "40", "price": "0.00000019"}
    with answering(engine, pair1="refused", pair2="applied"):
        assert client_of(engine).post("/api/slices/7S1/settle", json=body).json()["pairs"] == [2]
    terms = {(row.quantity, row.price) for row in rows_of(engine, commands)}
    assert terms == {(40, Decimal("0.00000019"))}
    assert rows_of(engine, audit)[0].detail == "by phone (quantity 40, price 0.00000019)"


@pytest.mark.parametrize("path", ["/api/slices/7S1/settle", "/api/breaks/7/1/stand"])
def test_a_viewer_may_not_settle_or_let_a_trade_stand(engine, path):
    viewer = client_of(engine, add_token(engine, "viewer"))
    assert viewer.post(path, json={"reason": "by phone"}).status_code == 403

"""Every answer reverses the routing fields of its request's header."""

import pytest

from tests.support.fix_peer import Engine, Venue, silent, utc
from tests.support.hub_process import hub_config, venue_settings

TAGS = (50, 57, 115, 128, 116, 129, 142, 143, 144, 145)


def routing(name):
    return {tag: f"{name}{tag}" for tag in TAGS}


def is_reversed(answer, name):
    pairs = list(zip(TAGS[::2], TAGS[1::2], strict=True))
    expected = {tag: f"{name}{other}" for pair in pairs for tag, other in (pair, pair[::-1])}
    # A strict parser takes the first body field for the end of the header.
    header = {8, 9, 35, 34, 49, 52, 56, 43, 97, 122, *TAGS}
    in_header = [tag in header for tag, _ in answer.pairs]
    assert in_header == sorted(in_header, reverse=True), answer
    return {tag: answer.get(tag) for tag in TAGS} == expected


def test_each_kind_of_answer_goes_back_to_whoever_asked(trader, alpha):
    def answer(msg_type, pairs, answer_type):
        count, name = len(trader.find(answer_type)) + 1, f"N{trader.next_out}-"
        trader.send(msg_type, pairs, routing(name))
        return is_reversed(trader.wait_for(answer_type, count=count), name)

    order_id = trader.order(header=routing("O"))
    assert [is_reversed(trader.report(order_id, count=n), "O") for n in (1, 2)] == [True, True]
    about = {55: "ABC", 54: 1}
    allocation = [(70, "L"), (71, 0), (73, 1), (11, order_id), (78, 1), (79, "F"), (80, 100)]
    for request in (
        ("H", {11: order_id, **about}, "8"),
        ("H", {11: "UNKNOWN", **about}, "8"),
        ("F", {41: order_id, 11: "LATE", **about}, "9"),
        ("F", {41: "UNKNOWN", 11: "LOST", **about}, "9"),
        ("J", allocation, "P"),
        ("P", {70: "UNKNOWN", 793: "DEAL"}, "j"),
        ("Q", {37: 1, 17: "1R1", 127: "D"}, "j"),
        ("g", {335: "R", 336: "PING"}, "h"),
        ("V", {262: "R"}, "j"),
        ("D", {11: "MALFORMED"}, "3"),
        ("1", {112: "T"}, "0"),
    ):
        assert answer(*request), request
    assert trader.final(trader.order()).keys().isdisjoint(TAGS)

    alpha.behaviour, slices = silent, len(alpha.slices)
    order_id = trader.order(header=routing("O"))
    trader.report(order_id)
    alpha.wait(lambda: len(alpha.slices) > slices)
    assert answer("F", {41: order_id, 11: "IN-TIME", **about, 60: utc()}, "8")
    assert answer("5", {}, "5")


def test_messages_that_answer_nothing_follow_the_logon(hub):
    engine = Engine(hub.fix_port, next(hub.unused_sessions))
    assert is_reversed(engine.try_logon(header=routing("L")), "L")
    assert is_reversed(engine.wait_for("h", count=3), "L")
    engine.send("2", {7: 1, 16: 0})
    assert is_reversed(engine.wait_for("4"), "L")
    engine.close()


@pytest.mark.parametrize("reset", [False, True])
def test_a_drop_copy_that_waited_follows_the_logon_that_fetches_it(hub, trader, copy, reset):
    order_id = trader.order(header=routing("O"))
    trader.final(order_id)
    name = f"L{reset}"
    assert copy.try_logon(reset, header=routing(name))
    report = copy.wait_for("8", {11: order_id})
    assert report[97 if reset else 43] == "Y"
    assert is_reversed(report, name)
    copy.logout()


@pytest.fixture(scope="module")
def copy(hub):
    return Engine(hub.fix_port, "COPY")


def test_a_report_after_a_failover_still_has_its_orders_routing(start_hub):
    with Venue(behaviour=silent) as venue:
        config = hub_config({"ALPHA": venue_settings(venue.port)})
        config["hub"]["recovery"] = "report"
        first = start_hub(config)
        first.wait_for_venues("ALPHA")
        venue.answers_cancels = False
        with Engine(first.fix_port) as engine:
            order_id = engine.order(header=routing("O"))
            order = venue.wait_for("D")
            first.kill()
            engine.wait_disconnected()
            engine.port = start_hub().fix_port
            engine.logon()
            assert is_reversed(engine.final(order_id), "O")
            venue.fill(order)
            assert is_reversed(engine.report(order_id, "F"), "O")

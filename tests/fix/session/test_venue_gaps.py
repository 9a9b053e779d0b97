"""A venue's gap is asked for in pieces, and the venue gets no slice until it has closed."""

import pytest
import quickfix

from tests.support.fix_peer import Engine, Venue
from tests.support.hub_process import hub_config, venue_settings
from tests.support.stock_quickfix import StockVenue, stock_dictionary
from tests.support.waiting import wait_until


class Strict(Venue):
    limit = 2500

    def _resend(self, first, last):
        if last - first >= self.limit:
            self.send("3", {45: self.next_in, 58: "The range is too long"})
        else:
            super()._resend(first, last)


@pytest.mark.parametrize(
    ("limit", "options", "requests"),
    [(2500, {}, 2), (100, {"max_resend": 100}, 26), (9999, {"max_resend": 0}, 1)],
)
def test_a_long_gap_closes_before_the_link_is_used(host, limit, options, requests):
    with Strict() as venue:
        venue.limit = limit
        for number in range(2600):
            venue.prepare("8", {17: number})
        link = host.venue_link(venue, **options)
        wait_until(lambda: link.listener.logons)
        assert [int(tags["17"]) for tags in link.listener.messages] == list(range(2600))
        assert len(venue.find("2")) == requests


def test_no_slice_goes_to_a_venue_whose_reports_would_be_held(start_hub):
    with Venue() as venue, Venue("BETA") as other:
        venues = {each.name: venue_settings(each.port) for each in (venue, other)}
        hub = start_hub(hub_config(venues))
        hub.wait_for_venues(*venues)
        with Engine(hub.fix_port) as engine:
            venue.answers_resend_requests = False
            venue.prepare("0")
            venue.send("0")
            venue.wait_for("2")
            assert {engine.final(engine.order())[30] for _ in range(4)} == {"BETA"}
            assert not venue.slices
            other.behaviour = lambda venue, order: venue.reject(order)
            assert (
                "ALPHA: not sent (its session is closing a gap" in engine.final(engine.order())[58]
            )
            venue.answers_resend_requests = True
            venue.ping()
            wait_until(lambda: engine.final(engine.order())[30] == "ALPHA")


def test_a_link_with_a_gap_at_logon_is_not_used_however_long_it_waits(host):
    with Venue() as venue:
        venue.answers_resend_requests = False
        venue.prepare("0")
        link = host.venue_link(venue)
        venue.wait_for("2", count=2)
        assert not link.listener.logons


def test_stock_quickfix_answers_each_piece(start_hub, tmp_path):
    dictionary, venue = stock_dictionary("FIX.4.4"), StockVenue()
    settings = venue_settings(venue.port, options={"max_resend": 900}, profile="standard")
    hub = start_hub(hub_config({"ALPHA": settings}))
    with venue.start(tmp_path, dictionary), Engine(hub.fix_port) as engine:
        hub.wait_for_venues("ALPHA")
        engine.final(order_id := engine.order())
        session = quickfix.Session.lookupSession(quickfix.SessionID("FIX.4.4", "ALPHA", "SOR"))
        session.setNextSenderMsgSeqNum(4500)
        venue.bust(venue.slices[0], next(iter(venue.fills)))
        assert engine.report(order_id, "H")[14] == "0"
        assert engine.final(engine.order())[150] == "F"
        assert venue.rejects == []
        rows = hub.query("SELECT sent FROM messages WHERE peer = 'venue:ALPHA'")
        assert sum(row.sent.count(b"\x0135=2\x01") for row in rows) == 5

"""The hub as initiator: no report is lost, and no slice is sent twice or swallowed."""

import ssl

import pytest
import trustme

from sor_hub.fix.codec import split_fields
from sor_hub.fix.framing import Framer
from sor_hub.fix.session import context, gaps, logon
from tests.support.fix_peer import Venue, silent, utc
from tests.support.link_host import Heard
from tests.support.waiting import wait_until


@pytest.fixture(params=["FIX.4.4"])
def venue(request):
    with Venue(version=request.param, behaviour=silent) as venue:
        yield venue


@pytest.fixture
def link(host, venue):
    return ready(host.venue_link(venue, check_latency=False))


def ready(link, logons=1):
    wait_until(lambda: link.listener.logons >= logons, "the link to be synchronized")
    return link


def send_slice(link, name):
    link.send("D", f"11={name}\x0155=ABC\x0154=1\x0138=100\x0144=10\x01")
    link.flush()


def reports(link, count):
    wait_until(lambda: len(link.listener.messages) >= count, f"{count} reports")
    return [tags["17"] for tags in link.listener.messages]


@pytest.mark.parametrize(
    "header",
    [
        {52: "20010101-00:00:00"},
        {52: "yesterday"},
        {52: None},
        {43: "Y"},
        {43: "Y", 122: "29990101-00:00:00"},
    ],
)
def test_a_report_is_delivered_whatever_its_times_say(link, venue, header):
    venue.send("8", {17: "E1"}, header)
    venue.ping()
    assert reports(link, 1) == ["E1"]
    assert not venue.find("3")


@pytest.mark.parametrize("header", [{49: "OTHER"}, {56: None}, {8: "FIX.4.1"}, {34: 1}, {34: "x"}])
def test_a_report_that_ends_the_session_is_still_delivered(link, venue, header):
    venue.send("8", {17: "E1"}, header)
    assert venue.wait_for("5")[58]
    assert reports(link, 1)[0] == "E1"


def test_a_report_with_broken_fields_is_delivered(link, venue):
    venue.send("8", [(17, "E1"), (44, "NaN"), (58, ""), (58, b"\xff\x00"), (99999, "?")])
    assert reports(link, 1) == ["E1"]


def test_a_venues_reject_is_delivered_in_sequence(link, venue):
    venue.prepare("8", {17: "E1"})
    venue.send("3", {45: 2, 17: "the reject"})
    assert reports(link, 2) == ["E1", "the reject"]


@pytest.mark.parametrize("reset", [{123: "Y"}, {}])
def test_a_report_that_a_sequence_reset_overtakes_is_delivered(link, venue, reset):
    venue.answers_resend_requests = False
    venue.prepare("0")
    venue.send("8", {17: "E1"})
    first = venue.wait_for("2")[7]
    venue.send("4", {**reset, 36: venue.next_out}, {34: first, 43: "Y"})
    venue.send("8", {17: "E2"})
    assert reports(link, 2) == ["E1", "E2"]


def test_a_report_behind_a_gap_is_delivered_when_the_connection_drops(link, venue):
    venue.answers_resend_requests = False
    venue.prepare("0")
    venue.send("8", {17: "E1"})
    venue.wait_for("2")
    venue.close()
    assert reports(link, 1) == ["E1"]


def test_reports_beyond_the_early_queue_are_not_shed(link, venue, monkeypatch):
    monkeypatch.setattr(gaps, "MAX_EARLY_MESSAGES", 2)
    venue.answers_resend_requests = False
    lost = venue.next_out
    venue.prepare("0")
    for number in range(5):
        venue.send("8", {17: f"E{number}"})
    venue.send("4", {123: "Y", 36: venue.next_out}, {34: lost, 43: "Y"})
    assert sorted(reports(link, 5)) == ["E0", "E1", "E2", "E3", "E4"]


def test_a_logout_does_not_skip_a_missing_report(link, venue):
    with venue.lock:
        venue.prepare("8", {17: "E1"})
        venue.send("5")
    wait_until(lambda: link.listener.logouts)
    assert reports(link, 1) == ["E1"]


def test_a_venue_is_read_while_the_hub_is_congested(host, link, venue):
    host.congested = host.stalled = True
    venue.send("8", {17: "E1"})
    assert reports(link, 1) == ["E1"]


def test_a_report_that_was_not_committed_is_asked_for_by_the_successor(hosts, host, link, venue):
    host.caught_up = False
    venue.send("8", {17: "E1"})
    venue.ping()
    assert reports(ready(hosts(host).venue_link(venue)), 1) == ["E1"]


@pytest.mark.parametrize("venue", ["FIX.4.2", "FIX.4.4"], indirect=True)
def test_the_first_slice_after_a_takeover_is_not_swallowed(hosts, host, link, venue, monkeypatch):
    monkeypatch.setattr(logon, "SYNCHRONIZE_WAIT_US", 10**9)
    host.call(send_slice, link, "S1")
    venue.wait_for("D")
    successor, heard = hosts(host), Heard()
    heard.when_logged_on = lambda: send_slice(successor.links[0], "S2")
    successor.venue_link(venue, heard=heard)
    venue.wait_for("D", {11: "S2"})
    assert venue.find("4"), "the reserved numbers were gap-filled"
    assert [order[11] for order in venue.slices] == ["S1", "S2"]
    assert not venue.faults


def test_missed_reports_come_before_the_link_is_synchronized(hosts, host, link, venue, monkeypatch):
    monkeypatch.setattr(logon, "SYNCHRONIZE_WAIT_US", 10**9)
    successor, heard, known = hosts(host), Heard(), []
    venue.wait_disconnected()
    venue.send("8", {17: "E1"})
    heard.when_logged_on = lambda: known.extend(tags["17"] for tags in heard.messages)
    successor.venue_link(venue, heard=heard)
    assert wait_until(lambda: known) == ["E1"]


def test_a_venue_that_ignores_test_requests_is_used_all_the_same(hosts, host, link, venue):
    venue.answers_test_requests = False
    assert ready(hosts(host).venue_link(venue)).active
    assert venue.find("1")


def test_a_slice_is_never_resent_but_a_cancel_is(host, link, venue):
    host.call(send_slice, link, "S1")
    host.call(link.send, "F", "11=C1\x0141=S1\x01")
    venue.wait_for("F")
    venue.send("2", {7: 1, 16: 0})
    venue.ping()
    again = [(m.type, m[34], m.get(36)) for m in venue.received if m.get(43) == "Y"]
    assert again == [("4", "1", "3"), ("F", "3", None)]


def test_only_reserved_numbers_leave_ahead_of_a_commit(host, link, venue):
    venue.ping()
    # The answer has used a reserved number, which the next commit makes up.
    wait_until(lambda: host.numbers[link.peer].next_out == link.next_out + host.reserve)
    host.stalled = True
    mark = host.call(lambda: host.numbers[link.peer].next_out)
    for number in range(10):
        host.call(send_slice, link, f"S{number}")
    venue.wait_for("D", count=host.reserve)
    assert host.call(lambda: link.transport.get_write_buffer_size()) == 0
    assert max(int(message[34]) for message in venue.received) == mark - 1
    host.resume()
    assert venue.wait_for("D", count=10)[11] == "S9"


def test_a_commit_that_lowers_the_mark_takes_the_room_back(host, link, venue):
    venue.ping()
    host.stalled = True
    host.call(link.seal, 0)
    host.call(send_slice, link, "S1")
    host.call(link.release)
    host.call(link.detach, "crash")
    venue.wait_disconnected()
    assert not venue.slices


def test_the_password_is_sent_but_stored_masked_and_readable(host, venue):
    ready(host.venue_link(venue, logon_fields=((553, "hub"), (554, "s3crét"))))
    assert venue.wait_for("A")[554].encode("latin-1").decode() == "s3crét"
    [logon] = Framer().feed(host.traffic[0].sent)
    assert ("554", "***") in split_fields(logon.decode())


def test_reset_on_logon_starts_both_ways_at_one(host, venue):
    link = ready(host.venue_link(venue, reset_on_logon=True))
    venue.ping()
    venue.disconnect()
    ready(link, logons=2)
    assert [(m[34], m[141]) for m in venue.find("A")] == [("1", "Y"), ("1", "Y")]
    venue.ping()
    assert host.numbers[link.peer].generation == 1


def test_a_venue_may_reset_a_live_session(link, venue):
    venue.ping()
    with venue.lock:
        venue.reset_numbers()
        venue.send("A", {98: 0, 108: 30, 141: "Y"})
    assert venue.wait_for("A", {141: "Y"})[34] == "1"
    venue.send("8", {17: "E1"})
    assert reports(link, 1) == ["E1"]


def test_a_refused_logon_is_reported_in_the_venues_words(host, venue):
    venue.next_in = 50
    link = host.venue_link(venue)
    assert "too low, expecting 50" in wait_until(lambda: link.listener.logouts)[0]


def test_a_logout_that_is_never_answered_ends_the_connection(host, link, venue, monkeypatch):
    monkeypatch.setattr(context, "LOGOUT_WAIT_US", 100_000)
    venue.answers_logout = False
    host.call(link.logout, "closing")
    assert wait_until(lambda: link.listener.logouts) == ["closing"]


def test_a_report_that_crosses_the_hubs_logout_is_delivered(host, link, venue):
    with venue.lock:
        host.call(link.logout, "closing")
        venue.send("8", {17: "E1", 60: utc()})
    assert reports(link, 1) == ["E1"]


def test_a_disabled_link_stays_down_until_it_is_enabled(host, link, venue):
    link.set_enabled(False)
    host.call(link.logout, "disabled")
    wait_until(lambda: host.numbers[link.peer].disabled and not link.connected)
    assert len(venue.find("A")) == 1
    link.set_enabled(True)
    ready(link, logons=2)


def test_a_venue_that_is_down_is_tried_until_it_is_up(host, venue):
    venue.close()
    link = host.venue_link(venue)
    assert "Connection refused" in wait_until(lambda: link.listener.failures)[0]
    venue.listen()
    ready(link)


def test_tls_to_a_venue_is_verified(hosts):
    authority, server = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("venue.test").configure_cert(server)
    client = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    authority.configure_trust(client)
    with Venue(tls=server) as venue:
        first = hosts()
        link = first.venue_link(venue, client, "other.test")
        assert "certificate was refused" in wait_until(lambda: link.listener.failures)[0]
        link = ready(hosts(first).venue_link(venue, client, "venue.test"))
        venue.send("8", {17: "E1"})
        assert reports(link, 1) == ["E1"]

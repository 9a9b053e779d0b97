"""A FIX venue's session, over real sockets, with a stand-in for the core."""

import ssl

import pytest
import trustme
from msgspec.structs import replace
from structlog.testing import capture_logs

from sor_hub.model.events import VenueDown, VenueReported, VenueUp
from sor_hub.plugin import Accepted, AllocationAnswered, Ended, Filled, Rejected, Unreadable
from tests.support.venues import ALLOCATION, BREAK, CANCEL, CROSS, ID, QUERY, SLICE
from tests.support.waiting import wait_until


def test_the_logon_follows_the_options_and_the_password_is_not_stored(rig, monkeypatch):
    monkeypatch.setenv("ALPHA_PASSWORD", "s3cret word")
    venue = rig.start(
        username="desk",
        password_env="ALPHA_PASSWORD",
        heartbeat_s=7,
        reset_on_logon=True,
        reset_daily=True,
        aon="none",
    )
    assert rig.host.wait_for(VenueUp).all_or_none is False
    assert venue.wait_for("A").matches("A", {553: "desk", 554: "s3cret word", 108: 7, 141: "Y"})
    assert rig.running.reset_daily
    stored = b"".join(row.sent for row in rig.host.traffic)
    assert b"553=desk" in stored
    assert b"s3cret" not in stored


def test_the_partition_can_be_part_of_the_sender(rig):
    venue = rig.start(sender_comp_id="HUB{partition}", target_comp_id="THEM")
    assert venue.wait_for("A").matches("A", {49: "HUB3", 56: "THEM"})


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    directory, authority = tmp_path_factory.mktemp("tls"), trustme.CA()
    authority.cert_pem.write_to_path(directory / "ca")
    trustme.CA().cert_pem.write_to_path(directory / "other_ca")
    client = authority.issue_cert("hub.example")
    client.cert_chain_pems[0].write_to_path(directory / "cert")
    client.private_key_pem.write_to_path(directory / "key")
    server = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("venue.example").configure_cert(server)
    authority.configure_trust(server)
    server.verify_mode = ssl.CERT_REQUIRED
    files = {f"tls_{name}_file": str(directory / name) for name in ("ca", "cert", "key")}
    return server, {"tls": True, "tls_server_name": "venue.example", **files}, directory


@pytest.mark.parametrize("changes", [{}, {"tls_ca_file": None, "tls_verify": False}])
def test_a_venue_trades_over_tls_with_a_client_certificate(rig, certificates, changes):
    server, options, _ = certificates
    venue = rig.start(server, **options | changes)
    venue.fill(rig.send(SLICE))
    assert [type(report) for report in rig.reports()] == [Filled]


@pytest.mark.parametrize("wrong", ["tls_ca_file", "tls_server_name", "another authority"])
def test_an_unverified_venue_gets_no_logon(rig, certificates, wrong):
    server, options, directory = certificates
    change = {wrong: None} if wrong in options else {"tls_ca_file": str(directory / "other_ca")}
    venue = rig.start(server, **options | change)
    assert "certificate was refused" in rig.host.wait_for(VenueDown).why
    assert venue.received == []


@pytest.mark.parametrize("order", [SLICE, CROSS])
def test_a_session_or_business_reject_of_a_slice_rejects_it(rig, order):
    venue = rig.start()
    venue.send("3", {45: rig.send(order)[34], 371: 109, 373: 2})
    sent = rig.send(replace(order, slice_id="2S1"))
    venue.send("j", {45: sent[34], 372: sent.type, 380: 4, 58: "ferm\xe9"})
    venue.send("j", {372: sent.type, 379: "3S1", 380: 0})
    assert rig.reports() == [
        Rejected(ID, "session-level reject, reason 2 (tag 109)"),
        Rejected("2S1", "ferm\xe9"),
        Rejected("3S1", "business-level reject, reason 0"),
    ]


def test_a_reject_of_any_other_request_leaves_the_slice_alone(rig):
    venue = rig.start()
    for request in (CANCEL, QUERY, BREAK):
        sent = rig.send(request)
        venue.send("3", {45: sent[34]})
        venue.send("j", {372: sent.type, 379: ID, 380: 1})
    venue.send("3", {45: rig.send(ALLOCATION)[34], 58: "no"})
    assert rig.reports() == [AllocationAnswered(ALLOCATION.alloc_id, False, "no")]


def test_a_reject_that_may_be_of_something_else_rejects_no_slice(rig):
    venue = rig.start(reset_on_logon=True)
    number = rig.send(SLICE)[34]
    venue.send("3", {45: number, 372: "4"})
    venue.send("j", {379: ID, 380: 0})
    venue.ping()
    venue.disconnect()
    rig.host.wait_for(VenueUp, 2)
    venue.send("3", {45: number})
    assert [type(report) for report in rig.reports()] == [Unreadable] * 3


def test_a_slice_is_remembered_for_a_reject_only_until_its_final_report(rig):
    venue = rig.start()
    ended, live = rig.send(SLICE)[34], rig.send(replace(SLICE, slice_id="2S1"))[34]
    venue.send("8", {11: ID, 150: 4, 39: 4, 14: 0})
    venue.send("8", {11: "2S1", 150: 0, 39: 0})
    for number in (ended, live):
        venue.send("3", {45: number})
    assert [type(report) for report in rig.reports()] == [Ended, Accepted, Unreadable, Rejected]


def test_a_resend_gives_requests_again_but_never_a_slice(rig):
    venue = rig.start()
    for request in (SLICE, CROSS, CANCEL):
        rig.send(request)
    venue.send("2", {7: 1, 16: 0})
    venue.wait(lambda: [m for m in venue.received if m.matches("F", {43: "Y"})])
    assert [m.type for m in venue.received if m.type in "Ds"] == ["D", "s"]


def test_nothing_is_queued_for_a_venue_that_is_away(rig):
    venue = rig.start()
    rig.host.wait_for(VenueUp)
    venue.close()
    rig.host.wait_for(VenueDown)
    assert [rig.host.call(rig.running.send, each) for each in (SLICE, CANCEL)] == [False, False]
    venue.listen()
    rig.host.wait_for(VenueUp, 2)
    assert (rig.reports(), venue.messages) == ([], [])


def test_stopping_logs_out_and_still_takes_the_fill_that_comes_first(rig):
    venue = rig.start()
    order = rig.send(SLICE)
    venue.answers_logout = False
    rig.host.call(rig.running.stop)
    venue.wait_for("5")
    assert not rig.running.stopped
    venue.fill(order)
    venue.send("5")
    rig.host.wait_for(VenueDown)
    assert [type(event) for event in rig.host.events] == [VenueUp, VenueReported, VenueDown]
    assert rig.running.stopped


@pytest.mark.parametrize(("planned", "level"), [(True, "info"), (False, "warning")])
def test_only_a_logout_that_the_hub_did_not_plan_is_a_warning(rig, planned, level):
    venue = rig.start()
    rig.host.wait_for(VenueUp)
    with capture_logs() as lines:
        if planned:
            rig.host.call(rig.running.stop)
        else:
            venue.send("5")
        rig.host.wait_for(VenueDown)
    assert {line["log_level"] for line in lines if line["event"] == "venue down"} == {level}


FRAGILE = """from sor_generic_fix import GenericFix
class Fragile(GenericFix):
    def encode(self, request):
        assert getattr(request, "symbol", "") != "BAD", "no such symbol"
        return super().encode(request)
    def decode(self, message):
        if ("58", "poison") in message.fields:
            raise SystemExit("poisoned")
        return super().decode(message)
"""


def test_a_venue_that_is_taken_out_keeps_its_session_and_its_fills(rig, tmp_path):
    (tmp_path / "fragile.py").write_text(FRAGILE)
    venue = rig.start(plugin="fragile.py:Fragile")
    order = rig.send(SLICE)
    venue.fill(order, 10, tags={58: "poison"})
    venue.fill(order, 90)
    lost, kept = rig.reports()
    assert ("32=10|" in lost.raw, kept.quantity) == (True, 90)
    down = rig.host.wait_for(VenueDown)
    assert (down.fault, down.why) == (True, "its plugin failed in decode: SystemExit: poisoned")
    assert rig.host.call(rig.running.send, SLICE) is False

    rig.host.call(rig.running.recover)
    rig.host.wait_for(VenueUp, 2)
    rig.send(replace(SLICE, slice_id="2S1"))
    assert rig.host.call(rig.running.send, replace(SLICE, symbol="BAD")) is False
    assert "no such symbol" in wait_until(lambda: rig.running.fault)
    assert len(venue.find("A")) == 1


def test_no_slice_waits_behind_a_resend_but_a_cancel_does(rig):
    venue = rig.start()
    rig.send(SLICE)
    rig.host.stalled = True
    venue.send("2", {7: 1, 16: 0})
    wait_until(lambda: rig.running.link.resending)
    assert not rig.host.call(rig.running.send, SLICE)
    assert rig.host.call(rig.running.send, CANCEL)
    rig.host.resume()
    venue.wait_for("F")
    assert len(venue.find("D")) == 1
    assert rig.send(SLICE).type == "D"


def test_a_plugin_built_on_generic_fix_cannot_send_a_warrant_as_the_common_stock(rig, tmp_path):
    source = "from sor_generic_fix import GenericFix\nclass Mine(GenericFix): pass\n"
    (tmp_path / "mine.py").write_text(source)
    venue, warrant = rig.start(plugin="mine.py:Mine"), replace(SLICE, symbol="ABC+")
    rig.host.wait_for(VenueUp)
    assert not rig.host.call(rig.running.send, warrant)
    sent = rig.send(replace(warrant, venue_symbol="ABC", venue_suffix="WS"))
    assert (sent[55], sent[65]) == ("ABC", "WS")
    assert len([each for each in venue.messages if each[35] == "D"]) == 1

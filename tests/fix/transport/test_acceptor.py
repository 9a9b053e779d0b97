"""Who gets through the acceptor, and what a refusal leaves behind."""

import socket
import ssl
from contextlib import ExitStack, suppress
from ipaddress import ip_address

import psutil
import pytest
import trustme
from structlog.testing import capture_logs

from sor_hub.clock import now_us
from sor_hub.fix.codec import frame, timestamp
from sor_hub.fix.transport import acceptor as acceptor_module
from sor_hub.fix.transport.acceptor import Acceptor, listen_for_fix
from sor_hub.model.errors import HubError
from sor_hub.model.events import SessionDown
from sor_hub.settings import Settings
from tests.support.fix_peer import Engine
from tests.support.waiting import wait_until

V2 = b"\r\n\r\n\x00\r\nQUIT\n"


@pytest.fixture
def refusals():
    """Gives the causes logged so far."""
    with capture_logs() as lines:
        yield lambda: [line["cause"] for line in lines if line["event"] == "connection refused"]


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    authority, folder = trustme.CA(), tmp_path_factory.mktemp("pki")
    authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(folder / "hub")
    authority.cert_pem.write_to_path(folder / "ca")

    def client(name=None, issuer=authority):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.configure_trust(context)
        if name:
            issuer.issue_cert(name).configure_cert(context)
        return context

    return {"fix_tls_cert": folder / "hub", "fix_tls_client_ca": folder / "ca"}, client


def proxy_v2(client, extra=b""):
    address = ip_address(client)
    body = address.packed * 2 + b"\x13\x88\x26\x96" + extra
    return (
        V2 + (b"\x21\x11" if address.version == 4 else b"\x21\x21") + len(body).to_bytes(2) + body
    )


def admitted(host, **options):
    engine = Engine(host.port, **options)
    answer = engine.try_logon(reset=True)
    engine.close()
    return answer is not None


def is_dropped(sock):
    with suppress(ConnectionError):
        return sock.recv(100) == b""
    return True


@pytest.mark.parametrize(
    ("tags", "header", "cause"),
    [
        ({554: "wrong"}, {}, "password is wrong"),
        ({554: None}, {}, "password is wrong"),
        ({}, {49: "NOBODY"}, "no session is named 'NOBODY'"),
        ({}, {56: "OTHER"}, "TargetCompID (56)"),
        (
            {554: "wrong"},
            {8: "FIX.4.2"},
            "wrong; ME1: BeginString (8) must be FIX.4.4, not FIX.4.2",
        ),
        ({}, {35: "D"}, "not a Logon"),
        ({}, {52: "20010101-00:00:00"}, "SendingTime (52)"),
        ({}, {52: None}, "SendingTime (52)"),
        ({}, {34: 7}, "MsgSeqNum (34)"),
        ({}, {34: 0}, "MsgSeqNum (34)"),
        ({108: None}, {}, "HeartBtInt (108)"),
        ({108: -1}, {}, "HeartBtInt (108)"),
        ({108: "soon"}, {}, "HeartBtInt (108)"),
        ({108: 2**32}, {}, "HeartBtInt (108)"),
        ({98: 3}, {}, "EncryptMethod (98)"),
        ({141: "yes"}, {}, "ResetSeqNumFlag (141)"),
        ({789: "next"}, {}, "NextExpectedMsgSeqNum (789)"),
    ],
)
def test_a_refused_logon_changes_nothing(host, refusals, monkeypatch, tags, header, cause):
    monkeypatch.setenv("ME1_PASSWORD", "sésame")
    host.upstream(password_env="ME1_PASSWORD")
    host.open_acceptor()
    with Engine(host.port, password="sésame") as engine:
        engine.ping()
    wait_until(lambda: not host.numbers["ME1"].address)
    before = (dict(host.numbers), len(host.traffic))

    assert engine.try_logon(reset=True, tags=tags, header=header) is None
    assert cause in wait_until(refusals)[0]
    assert "sésame" not in refusals()[0]
    assert (host.numbers, len(host.traffic)) == before
    assert engine.logon()[34] == "4"
    engine.close()


@pytest.mark.parametrize(("given", "words"), [(None, "and is missing"), (7, "not '7'")])
def test_a_logon_on_fixt_is_told_the_application_version(host, given, words):
    host.upstream(version="FIXT.1.1")
    host.open_acceptor()
    stranger = Engine(host.port, version="FIXT.1.1")
    assert stranger.try_logon(tags={1137: given}) is None
    text = f"DefaultApplVerID (1137) must be 9 (FIX 5.0 SP2), {words}"
    assert [(m.type, m[58]) for m in stranger.received] == [("5", text)]
    wait_until(lambda: not host.numbers["ME1"].address)
    with Engine(host.port, version="FIXT.1.1", reset=True) as engine:
        assert engine.received[0][1137] == "9"
        engine.send("D", engine.order_fields(), header={1128: 6})
        reject = engine.wait_for("3")
        assert (reject[371], reject[373]) == ("1128", "18")
        engine.ping()


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("FIX.4.4", "FIX.4.2"),
        ("FIX.4.2", "FIXT.1.1"),
        ("FIXT.1.1", "FIX.4.4"),
        ("FIX.4.2", "FIX.4.4"),
    ],
)
def test_a_logon_in_another_version_is_told_the_right_one(host, refusals, right, wrong):
    host.upstream(version=right)
    host.open_acceptor()
    with Engine(host.port, version=right) as engine:
        engine.ping()
    wait_until(lambda: not host.numbers["ME1"].address)
    before = host.numbers["ME1"]

    stranger = Engine(host.port, version=wrong)
    assert stranger.try_logon(reset=True, header={50: "DESK"}) is None
    text = f"BeginString (8) must be {right}, not {wrong}"
    assert [(m[8], m.type, m[57], m[58]) for m in stranger.received] == [(wrong, "5", "DESK", text)]
    assert wait_until(refusals) == [f"ME1: {text}"]
    after = host.numbers["ME1"]
    assert (after.generation, after.next_in) == (before.generation, before.next_in)
    with engine:
        engine.ping()
    assert not engine.faults


def test_a_fix_42_engine_may_give_its_password_as_raw_data(host, monkeypatch):
    monkeypatch.setenv("ME1_PASSWORD", "open")
    host.upstream(version="FIX.4.2", password_env="ME1_PASSWORD")
    host.open_acceptor()
    engine = Engine(host.port, version="FIX.4.2")
    assert engine.try_logon(tags={95: 4, 96: "shut"}) is None
    assert engine.try_logon(reset=True, tags={95: 4, 96: "open"})
    engine.close()
    assert not any(b"open" in row.received for row in host.traffic)


@pytest.mark.parametrize("password", [None, "", "anything"])
def test_an_unset_password_variable_refuses_everyone(host, refusals, monkeypatch, password):
    monkeypatch.setenv("ME1_PASSWORD", "")
    host.upstream(password_env="ME1_PASSWORD")
    host.open_acceptor()
    assert not admitted(host, password=password)
    assert "ME1_PASSWORD" in wait_until(refusals)[0]


def test_a_second_logon_does_not_disturb_the_live_session(host, me, refusals):
    assert not admitted(host)
    assert "logged on already" in wait_until(refusals)[0]
    assert me.report(me.order())[34] == "2"
    assert not host.found(SessionDown)


def test_a_disabled_session_is_refused(host, refusals):
    host.upstream().link.set_enabled(False)
    host.open_acceptor()
    assert not admitted(host)
    assert "disabled" in wait_until(refusals)[0]


@pytest.mark.parametrize(
    ("allow", "welcome"),
    [("10.0.0.0/8", False), ("::/0", False), ("127.0.0.1", True), ("::ffff:127.0.0.1", True)],
)
def test_the_allow_list_decides(host, allow, welcome):
    host.upstream(allow=[allow])
    host.open_acceptor()
    assert admitted(host) is welcome


@pytest.mark.parametrize(
    ("preamble", "welcome"),
    [
        (b"PROXY TCP4 10.1.2.3 10.0.0.1 5000 9878\r\n", True),
        (b"PROXY TCP6 ::ffff:10.1.2.3 ::1 5000 9878\r\n", True),
        (proxy_v2("10.1.2.3"), True),
        (proxy_v2("::ffff:10.1.2.3", extra=b"\x04\x00\x01\x00"), True),
        (b"PROXY TCP4 10.9.9.9 10.1.2.3 5000 9878\r\n", False),
        (proxy_v2("2001:db8::1"), False),
        (b"PROXY UNKNOWN\r\n", False),
        (V2 + b"\x20\x00\x00\x00", False),
        (b"PROXY TCP4 nonsense\r\n", False),
        (V2 + b"\x21\x11\xff\xff", False),
        (b"", False),
    ],
)
def test_behind_a_proxy_the_allow_list_sees_the_client(host, preamble, welcome):
    host.upstream(allow=["10.1.2.3", "127.0.0.1"])
    host.open_acceptor(fix_proxies="127.0.0.1")
    assert admitted(host, preamble=preamble) is welcome


def test_only_a_named_proxy_may_speak_for_a_client(host):
    host.upstream(allow=["10.1.2.3", "127.0.0.1"])
    host.open_acceptor(fix_proxies="10.0.0.1")
    assert not admitted(host, preamble=proxy_v2("10.1.2.3"))


def test_the_proxy_header_comes_before_tls(host, pki):
    files, client = pki
    host.upstream(allow=["10.1.2.3"])
    host.open_acceptor(fix_proxies="127.0.0.1", **files)
    host.on_event = host.acknowledge
    with Engine(host.port, preamble=proxy_v2("10.1.2.3"), tls=client()) as engine:
        orders = [engine.prepare("D", engine.order_fields(f"O{n}")) for n in range(200)]
        engine.send_raw(b"".join(orders))
        assert engine.report("O199")[150] == "0"
        assert host.numbers["ME1"].address == "10.1.2.3"


def test_a_session_may_demand_a_client_certificate(host, pki):
    files, client = pki
    host.upstream(certificate_name="me1.test")
    host.upstream("ME2")
    host.open_acceptor(**files)
    assert not admitted(host)
    assert not admitted(host, tls=client())
    assert not admitted(host, tls=client("me2.test"))
    assert not admitted(host, tls=client("me1.test", issuer=trustme.CA()))
    assert admitted(host, tls=client("me1.test"))
    assert admitted(host, sender="ME2", tls=client())


def test_a_certificate_name_is_never_met_without_tls(host):
    host.upstream(certificate_name="me1.test")
    host.open_acceptor()
    assert not admitted(host)


@pytest.mark.parametrize("key", ["fix_tls_cert", "fix_tls_key", "fix_tls_client_ca"])
@pytest.mark.parametrize("exists", [False, True])
def test_an_unusable_tls_file_is_named(pki, tmp_path, key, exists):
    if exists:
        (tmp_path / "bad").write_text("not PEM")
    with pytest.raises(HubError, match=rf"SOR_{key.upper()} \(.*bad\)"):
        Acceptor(Settings(**{**pki[0], key: tmp_path / "bad"}), {}.get)


def test_a_port_in_use_is_named(host):
    with socket.create_server(("127.0.0.1", host.port)), pytest.raises(HubError) as error:
        host.open_acceptor()
    assert f"127.0.0.1:{host.port}: Address already in use" in str(error.value)


def test_a_logon_that_comes_while_it_only_listens_is_answered_once_it_opens(host):
    host.upstream()
    acceptor = host.open_acceptor()
    host.call(acceptor.close)
    listener = host.call(listen_for_fix, Settings(fix_port=host.port))
    with socket.create_connection(("127.0.0.1", host.port), 30) as early:
        now = timestamp(now_us())
        logon = f"35=A|49=ME1|56=SOR|34=1|52={now}|98=0|108=30|"
        early.sendall(frame("FIX.4.4", logon.replace("|", "\x01")))
        host.call(acceptor.open, listener)
        assert b"\x0135=A\x01" in early.recv(4096)


def test_closing_drops_strangers_but_not_sessions_and_can_be_undone(host):
    host.upstream()
    host.upstream("ME2")
    acceptor = host.open_acceptor()
    with socket.create_connection(("127.0.0.1", host.port), 30) as stranger:
        with Engine(host.port) as engine:
            host.call(acceptor.close)
            assert is_dropped(stranger)
            assert not admitted(host, sender="ME2")
            engine.ping()
        host.call(acceptor.open)
        assert admitted(host, sender="ME2")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "does not speak FIX"),
        (b"\x16\x03\x01\x02\x00", "speaks TLS"),
        (b"8=FIX.4.4\x019=900000000\x0135=A\x01", "900000000 bytes"),
        (b"8=FIX.4.4\x019=5\x0135=A\x0110=000\x01", "garbled"),
        (b"8=FIX" + b"x" * 70_000, "no Logon"),
        (b"8=FIX.4.4\x019=70\x0135=A\x01", "did not log on within"),
        (b"", "did not log on within"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_stranger_is_dropped_and_the_cause_logged(host, refusals, monkeypatch, data, cause):
    if "within" in cause:
        monkeypatch.setattr(acceptor_module, "LOGON_TIMEOUT_S", 0.1)
    host.open_acceptor()
    with socket.create_connection(("127.0.0.1", host.port), 30) as sock:
        with suppress(ConnectionError):
            sock.sendall(data)
        assert is_dropped(sock)
    assert cause in wait_until(refusals)[0]


def test_a_flood_of_refusals_neither_fills_the_log_nor_hides_another(host, refusals, monkeypatch):
    monkeypatch.setattr(acceptor_module, "_LOG_WINDOW_S", 3600)
    host.upstream(allow=["10.0.0.0/8"])
    host.open_acceptor()
    for number in range(40):
        assert not admitted(host, sender=f"GUESS{number}")
    assert not admitted(host)
    wait_until(lambda: "allow list" in refusals()[-1])
    assert len(refusals()) == acceptor_module.MAX_REFUSALS_LOGGED + 1


@pytest.mark.parametrize("tls", [False, True])
def test_strangers_leave_no_descriptor_behind(host, pki, monkeypatch, tls):
    monkeypatch.setattr(acceptor_module, "MAX_WAITING_CONNECTIONS", 40)
    host.upstream()
    acceptor = host.open_acceptor(**(pki[0] if tls else {}))
    with ExitStack() as stack:
        for number in range(120):
            sock = stack.enter_context(socket.create_connection(("127.0.0.1", host.port), 30))
            sock.sendall((b"\x16\x03\x01" if tls else b"8=FIX")[: number % 4])
        assert admitted(host, tls=pki[1]() if tls else None)
        host.call(acceptor.close)
        sockets = psutil.Process().net_connections
        wait_until(lambda: not [found for found in sockets() if found.laddr.port == host.port])

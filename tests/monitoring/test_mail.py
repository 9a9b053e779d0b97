import email
import email.policy
import socket
import ssl
from contextlib import ExitStack
from datetime import UTC, datetime

import pytest
import trustme
from aiosmtpd.controller import Controller
from aiosmtpd.smtp import AuthResult
from sqlalchemy import insert, select, text

from sor_hub.model.errors import HubError
from sor_hub.monitoring import mail
from sor_hub.monitoring.mail import Mailer
from sor_hub.monitoring.smtp import MailServer
from sor_hub.store.database import create_engine
from sor_hub.store.tables.operations import alerts
from tests.support.waiting import free_port, wait_until

OPS, DESK = "ops@example.com", "desk@example.com"
pytestmark = pytest.mark.filterwarnings("ignore:.*(login_data|Requiring AUTH)")


class Office:
    """A mail server, a mailer, and the table between them."""

    def __init__(self, url, engine, stack):
        self.url, self.engine, self.stack, self.port = url, engine, stack, free_port()
        self.mails, self.refusals, self.on_mail = [], {}, lambda: None

    async def handle_MAIL(self, server, session, envelope, address, options):
        self.greeted_as, envelope.mail_from = session.host_name, address
        return "250 OK"

    async def handle_RCPT(self, server, session, envelope, address, options):
        if address in self.refusals:
            return self.refusals[address]
        envelope.rcpt_tos.append(address)
        return "250 OK"

    async def handle_DATA(self, server, session, envelope):
        message = email.message_from_bytes(envelope.content, policy=email.policy.default)
        self.mails.append((envelope.rcpt_tos, message))
        self.on_mail()
        return "250 OK"

    def serve(self, **options):
        server = Controller(self, "127.0.0.1", self.port, ready_timeout=30, **options)
        server.start()
        self.stack.callback(server.stop)

    def start_mailer(self, url="smtp://127.0.0.1:{}"):
        mailer = Mailer(self.url, url and url.format(self.port), 1, lambda: "hub@example.com")
        mailer.start()
        self.stack.callback(mailer.stop)
        return mailer

    def alert(self, count=1, **values):
        row = {"pair": 1, "at": datetime.now(UTC), "kind": "late_fill", "recipients": [OPS]}
        rows = [row | {"subject": f"Fill {n}", "body": f"Body {n}."} | values for n in range(count)]
        with self.engine.begin() as connection:
            connection.execute(insert(alerts), rows)

    def rows(self):
        with self.engine.connect() as connection:
            return connection.execute(select(alerts).where(alerts.c.pair == 1).order_by("id")).all()

    def settled(self):
        wait_until(lambda: all(row.mailed_at for row in self.rows()), "the alerts to be mailed")
        return [row.mail_error for row in self.rows()]

    def error(self):
        return wait_until(lambda: self.rows()[0].mail_error, "an error")


@pytest.fixture(scope="module")
def database(new_database):
    url = new_database()
    engine = create_engine(url)
    yield url, engine
    engine.dispose()


@pytest.fixture
def office(database, monkeypatch):
    for name in ("POLL_S", "FIRST_HOLD_S"):
        monkeypatch.setattr(mail, name, 0.02)
    monkeypatch.setattr(mail, "MAX_RETRY_S", 0.1)
    with database[1].begin() as connection:
        connection.execute(alerts.delete())
    with ExitStack() as stack:
        yield Office(*database, stack)


def test_storm_is_one_digest_but_each_break_request_is_its_own_mail(office):
    office.alert(250)
    office.alert(3, kind="break_request", recipients=[DESK])
    office.alert(pair=2, kind="recovery")
    office.serve()
    office.start_mailer()
    assert office.settled() == [None] * 253
    assert [(to, message["Subject"]) for to, message in office.mails] == [
        *(([DESK], f"[sor-hub] Fill {n}") for n in range(3)),
        ([OPS], "[sor-hub] 250 alerts like: Fill 0"),
    ]
    digest = office.mails[-1][1].get_content()
    assert "Body 99." in digest
    assert "the other 150" in digest


def test_like_alerts_are_held_after_the_first_while_others_go_at_once(office, monkeypatch):
    monkeypatch.setattr(mail, "FIRST_HOLD_S", 300)
    office.serve()
    office.start_mailer()
    office.alert()
    office.settled()
    office.alert()
    office.alert(kind="recovery")
    wait_until(lambda: office.rows()[2].mailed_at)
    assert office.rows()[1].mailed_at is None


@pytest.mark.parametrize("gap", ["\r\n", "\n", "\u2028", "\x85", "=?utf-8?q?=0D=0A?="])
def test_line_break_cannot_add_a_header_or_a_recipient(office, gap):
    forged = f"x@example.com{gap}Bcc: thief@example.com"
    body = "é\r\n.\r\n" + "long " * 400
    office.alert(subject=f"Late{gap}Bcc: thief@example.com", body=body, recipients=[forged, OPS])
    office.serve()
    office.start_mailer()
    assert "not an address" in office.settled()[0]
    [(to, message)] = office.mails
    assert (to, message["To"], message["Bcc"]) == ([OPS], OPS, None)
    assert message["Subject"].endswith("Bcc: thief@example.com")
    assert message.get_content().splitlines() == body.splitlines()


def test_refused_recipient_blocks_neither_the_others_nor_later_alerts(office):
    office.refusals[DESK] = "550 no such user"
    office.alert(kind="break_request", recipients=[DESK])
    office.alert(recipients=[DESK, OPS])
    office.serve()
    office.start_mailer()
    wait_until(lambda: office.rows()[1].mailed_at)
    assert [to for to, _ in office.mails] == [[OPS]]
    assert [row.mail_error for row in office.rows()] == [f"{DESK}: 550 no such user"] * 2
    assert office.rows()[0].mailed_at is None


def test_recipient_who_was_put_off_gets_it_later_and_nobody_twice(office):
    office.refusals[DESK] = "451 try later"
    office.alert(recipients=[DESK, OPS])
    office.serve()
    office.start_mailer()
    assert "451" in office.error()
    office.refusals.clear()
    wait_until(lambda: office.settled() == [None])
    assert [to for to, _ in office.mails] == [[OPS], [DESK]]


def test_alerts_wait_for_the_mail_server(office):
    office.alert()
    office.start_mailer()
    assert "the mail server failed" in office.error()
    office.serve()
    assert office.settled() == [None]
    assert len(office.mails) == 1


def test_losing_the_database_as_a_mail_goes_out_does_not_repeat_it(office):
    def cut_the_mailer_off():
        with office.engine.connect() as connection:
            others = "datname = current_database() AND query LIKE 'SELECT at, subject%'"
            cut = f"SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity WHERE {others}"
            cuts.extend(connection.scalars(text(cut)))

    cuts, office.on_mail = [], cut_the_mailer_off
    office.alert()
    office.serve()
    office.start_mailer()
    assert office.settled() == [None]
    assert (cuts, len(office.mails)) == ([True], 1)


def test_without_a_url_alerts_are_kept_and_without_recipients_they_are_done(office):
    office.alert()
    office.alert(recipients=[])
    office.alert(at=datetime(2020, 1, 1, tzinfo=UTC))
    mailer = office.start_mailer(None)
    assert office.error() == "SOR_SMTP_URL is not set"
    wait_until(lambda: office.rows()[2].mailed_at)
    mailer.stop()
    office.serve()
    office.start_mailer()
    assert office.settled() == [None, "no recipients", "given up: SOR_SMTP_URL is not set"]
    assert len(office.mails) == 1


@pytest.mark.parametrize("url", ["smtps://{}", "smtp+starttls://{}", "smtp://{}?starttls=true"])
def test_login_goes_only_to_a_server_whose_certificate_is_trusted(office, url, monkeypatch):
    def check_login(server, session, envelope, mechanism, data):
        logins.append((data.login, data.password))
        return AuthResult(success=True)

    logins, authority = [], trustme.CA()
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    tls = {"ssl_context" if url.startswith("smtps") else "tls_context": context}
    office.serve(authenticator=check_login, auth_required=True, auth_require_tls=False, **tls)
    office.alert()
    office.start_mailer(url.format("hub:p%40ss@127.0.0.1:{}"))
    assert "CERTIFICATE_VERIFY_FAILED" in office.error()
    assert logins == []
    with authority.cert_pem.tempfile() as path:
        monkeypatch.setenv("SSL_CERT_FILE", path)
        assert office.settled() == [None]
    assert logins == [(b"hub", b"p@ss")]


@pytest.mark.parametrize("url", ["http://h:25", "smtp://", "smtp://u:hidden@h:x", "smtp://h?tls=1"])
def test_bad_url_is_refused_without_its_password(url):
    with pytest.raises(HubError, match="SOR_SMTP_URL must look like") as refusal:
        Mailer("", url, 1, str)
    assert "hidden" not in str(refusal.value)


@pytest.mark.parametrize(
    ("host_name", "query", "greeting"),
    [
        ("hub-a", "", "[127.0.0.1]"),
        ("localhost.localdomain", "", "[127.0.0.1]"),
        ("hub_a.example.com", "", "[127.0.0.1]"),
        ("10.1.2.3", "", "[127.0.0.1]"),
        ("hub-a.example.com", "", "hub-a.example.com"),
        ("hub-a.example.com", "?ehlo=out.example.net", "out.example.net"),
        ("hub-a", "?ehlo=192.0.2.7", "[192.0.2.7]"),
        ("hub-a", "?starttls=false&ehlo=[IPv6:2001:db8::7]", "[IPv6:2001:db8::7]"),
    ],
)
def test_ehlo_has_a_full_name_or_an_address(office, monkeypatch, host_name, query, greeting):
    office.serve()
    monkeypatch.setattr(socket, "gethostname", lambda: host_name)
    office.alert()
    office.start_mailer("smtp://127.0.0.1:{}" + query)
    assert office.settled() == [None]
    assert office.greeted_as == greeting


@pytest.mark.parametrize("name", ["", "hub-a", "a.example.com%0D%0ARSET", "é.example.com"])
def test_a_name_that_ehlo_cannot_take_is_refused(name):
    with pytest.raises(HubError, match="ehlo must be a full name"):
        MailServer(f"smtp://127.0.0.1?ehlo={name}")

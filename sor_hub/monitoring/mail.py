"""Mailing a pair's alerts, off the order path.

An alert is marked only after the server has taken it, so a crash may repeat a mail and cannot
lose one. `mail_error` says why an alert still waits or, beside `mailed_at`, whom it missed.
"""

import smtplib
import threading
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC
from functools import partial
from typing import Any, NamedTuple

import psycopg
import structlog
from psycopg.rows import namedtuple_row

from sor_hub.model.config import Alerts
from sor_hub.monitoring import smtp
from sor_hub.store.database import connect, first_line

POLL_S = 0.25
MAX_RETRY_S = 10.0  # while the mail server or the database is away
# The wait between mails of similar alerts. It doubles for as long as they keep coming.
FIRST_HOLD_S, MAX_HOLD_S = 2.0, 300.0
MAX_MAILS_PER_ROUND = 1000
MAX_DIGEST_ALERTS, MAX_DIGEST_LISTED = 10_000, 100
MAX_BODY_CHARS = 20_000
MAX_DEFERRED_MAILS, MAX_DEFERRED_S = 100, 4 * 3600
GIVE_UP_DAYS = 7

_WAITING = "pair = %(pair)s AND mailed_at IS NULL"
_GROUPS = f"""
    SELECT kind, venue, recipients::text AS audience,
           CASE WHEN kind = 'break_request' THEN id END AS alone,
           (array_agg(id ORDER BY id))[:{MAX_DIGEST_ALERTS}] AS ids
    FROM alerts WHERE {_WAITING} GROUP BY 1, 2, 3, 4
    ORDER BY bool_and(mail_error IS NOT NULL), 4, min(id) LIMIT {MAX_MAILS_PER_ROUND}
"""
_LISTED = "SELECT at, subject, body, recipients FROM alerts WHERE id = ANY(%s) ORDER BY id"
_MARK = """
    UPDATE alerts SET mail_error = %s, mailed_at = coalesce(mailed_at, CASE WHEN %s THEN now() END)
    WHERE id = ANY(%s)
"""
_EXPLAIN = f"""
    UPDATE alerts SET mail_error = %(error)s
    WHERE {_WAITING} AND mail_error IS DISTINCT FROM %(error)s
"""
_GIVE_UP = f"""
    UPDATE alerts SET mailed_at = now(), mail_error = 'given up: ' || mail_error
    WHERE {_WAITING} AND mail_error IS NOT NULL AND at < now() - interval '{GIVE_UP_DAYS} days'
"""

log = structlog.get_logger()


class _Hold(NamedTuple):
    until_s: float = 0.0
    length_s: float = 0.0

    def longer(self) -> "_Hold":
        length_s = min(MAX_HOLD_S, self.length_s * 2 or FIRST_HOLD_S)
        return _Hold(time.monotonic() + length_s, length_s)


@dataclass
class _Mail:
    ids: list[int]
    sender: str
    text: bytes
    waiting: list[str]  # the recipients who have yet to get it
    refused: list[str]  # in words, those who never will
    made_s: float
    reached_someone: bool = False
    hold: _Hold = _Hold()  # noqa: RUF009


class Mailer:
    def __init__(
        self, database_url: str, smtp_url: str | None, pair: int, sender: Callable[[], str]
    ) -> None:
        server = smtp.MailServer(smtp_url) if smtp_url else None
        self._new_post = partial(_Post, database_url, server, pair, sender)
        self._stopping = threading.Event()
        self._thread: threading.Thread | None = None

    def start(self) -> None:
        if self._thread is None:
            self._stopping = threading.Event()
            post = self._new_post(self._stopping)
            self._thread = threading.Thread(target=post.run, name="mail", daemon=True)
            self._thread.start()

    def stop(self) -> None:
        """Gives a mail under way a second. A slower one is finished in the background."""
        self._stopping.set()
        if self._thread is not None:
            self._thread.join(1.0)
            self._thread = None


class _Post:
    """The mail thread's work and memory, from a start to the next stop."""

    _database: psycopg.Connection[Any]

    def __init__(
        self,
        database_url: str,
        server: smtp.MailServer | None,
        pair: int,
        sender: Callable[[], str],
        stopping: threading.Event,
    ) -> None:
        self._database_url, self._server, self._pair = database_url, server, pair
        self._sender, self._stopping = sender, stopping
        self._holds: dict[object, _Hold] = {}
        self._deferred: deque[_Mail] = deque(maxlen=MAX_DEFERRED_MAILS)
        self._unmarked: deque[tuple[str | None, bool, list[int]]] = deque()
        self._pause_s = POLL_S

    def run(self) -> None:
        self._stopping.wait(POLL_S)  # The takeover that has started it needs the database more.
        while not self._stopping.is_set():
            try:
                with connect(self._database_url) as self._database:
                    self._database.row_factory = namedtuple_row
                    while not self._stopping.is_set():
                        self._round()
                        self._stopping.wait(self._pause_s)
            except Exception as error:
                self._back_off(first_line(error), trace=not isinstance(error, psycopg.Error))
                self._stopping.wait(self._pause_s)

    def _back_off(self, cause: str, trace: bool = False) -> None:
        if self._pause_s == POLL_S:
            log.warning("alerts cannot be mailed for now", cause=cause, exc_info=trace)
        self._pause_s = min(MAX_RETRY_S, self._pause_s * 2)

    def _round(self) -> None:
        self._store_results()
        self._database.execute(_GIVE_UP, {"pair": self._pair})
        if self._server is None:
            self._explain("SOR_SMTP_URL is not set")
            self._pause_s = min(MAX_RETRY_S, self._pause_s * 2)
            return
        try:
            self._mail_what_is_due(self._server)
            self._pause_s = POLL_S
        except OSError as error:
            cause = f"the mail server failed: {first_line(error)}"
            self._explain(cause)
            self._back_off(cause)

    def _explain(self, error: str) -> None:
        self._database.execute(_EXPLAIN, {"pair": self._pair, "error": _storable(error)})

    def _mail_what_is_due(self, server: smtp.MailServer) -> None:
        now_s = time.monotonic()
        groups = self._database.execute(_GROUPS, {"pair": self._pair}).fetchall()
        alive = {group[:4] for group in groups}
        self._holds = {
            key: hold
            for key, hold in self._holds.items()
            if key in alive or now_s < hold.until_s + hold.length_s
        }
        for group in groups:
            if group.audience == "[]":
                self._mark(group.ids, "no recipients", done=True)
        due = [
            group
            for group in groups
            if group.audience != "[]" and self._holds.get(group[:4], _Hold()).until_s <= now_s
        ]
        retries = [mail for mail in self._deferred if mail.hold.until_s <= now_s]
        if not (due or retries):
            return
        with server.connect() as client:
            for group in due:
                if self._stopping.is_set():
                    return
                self._deliver(client, self._compose(group))
                self._holds[group[:4]] = self._holds.get(group[:4], _Hold()).longer()
            for mail in retries:
                self._deliver(client, mail)

    def _compose(self, group: Any) -> _Mail:
        alerts = self._database.execute(_LISTED, [group.ids[:MAX_DIGEST_LISTED]]).fetchall()
        subject, body = alerts[0].subject, alerts[0].body[:MAX_BODY_CHARS]
        if len(group.ids) > 1:
            subject, body = f"{len(group.ids)} alerts like: {subject}", _digest(alerts, group.ids)
        addresses = {given: smtp.bare_address(given) for given in alerts[0].recipients}
        recipients = list(dict.fromkeys(filter(None, addresses.values())))
        refused = [f"{given!r}: not an address" for given, bare in addresses.items() if not bare]
        sender = smtp.bare_address(self._sender()) or Alerts().sender
        text = smtp.compose(sender, recipients, f"[sor-hub] {subject}", body)
        return _Mail(group.ids, sender, text, recipients, refused, time.monotonic())

    def _deliver(self, client: smtplib.SMTP, mail: _Mail) -> None:
        """A mail that reached nobody stays in the table. One that reached some is retried from
        memory, for those whom the server put off."""
        refusals = smtp.send(client, mail.sender, mail.waiting, mail.text) if mail.waiting else {}
        mail.reached_someone |= len(refusals) < len(mail.waiting)
        done = mail.reached_someone or not mail.waiting
        words = {
            address: f"{address}: {code} {text.decode(errors='replace')}"
            for address, (code, text) in refusals.items()
        }
        mail.waiting = [address for address, (code, _) in refusals.items() if code < 500]
        mail.refused += [words[address] for address in refusals if address not in mail.waiting]
        mail.hold = mail.hold.longer()
        if mail in self._deferred:
            self._deferred.remove(mail)
        if done and mail.waiting and time.monotonic() - mail.made_s < MAX_DEFERRED_S:
            self._deferred.append(mail)
        error = "; ".join([*mail.refused, *(words[address] for address in mail.waiting)])
        if error:
            log.warning("an alert missed a recipient", alert=mail.ids[0], cause=error)
        self._mark(mail.ids, _storable(error) or None, done=done)

    def _mark(self, ids: list[int], error: str | None, *, done: bool) -> None:
        # Keep the result in memory first, so that the mail is not sent again if the database is
        # away now.
        self._unmarked.append((error, done, ids))
        self._store_results()

    def _store_results(self) -> None:
        while self._unmarked:
            self._database.execute(_MARK, self._unmarked[0])
            self._unmarked.popleft()


def _digest(listed: list[Any], ids: list[int]) -> str:
    parts = [
        f"{alert.at.astimezone(UTC):%Y-%m-%d %H:%M:%S} UTC  {alert.subject}\n"
        f"{alert.body[:MAX_BODY_CHARS]}"
        for alert in listed
    ]
    if len(ids) > len(listed):
        parts.append(f"The control panel lists the other {len(ids) - len(listed)}.")
    return "\n\n".join(parts)


def _storable(text: str) -> str:
    return " ".join(text.replace("\0", " ").split())[:1000]

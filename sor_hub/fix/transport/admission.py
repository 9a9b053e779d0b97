"""Who may log on. Nothing here changes a session."""

import hashlib
import hmac
import os
from collections.abc import Callable
from typing import Any

from sor_hub.clock import now_us
from sor_hub.fix.codec import Tags, parse, readable
from sor_hub.fix.faults import Malformed, check_logon, check_version, quoted
from sor_hub.fix.framing import MAX_MESSAGE_BYTES, Framer, Unframeable
from sor_hub.fix.transport.proxy import Address, is_within
from sor_hub.fix.upstream.session import UpstreamSession
from sor_hub.model.session_events import Cause

_FIX_START = b"8=FIX"
_TLS_START = b"\x16\x03"
_MAX_COMP_ID_CHARS = 64

Find = Callable[[str], UpstreamSession | None]


class Refusal(Exception):
    """Why a connection is turned away. Operations are told, and the peer never is."""

    def __init__(self, text: str, cause: Cause = Cause.OTHER, comp_id: str = "") -> None:
        super().__init__(text)
        self.cause = cause
        self.comp_id = comp_id  # The SenderCompID, if a Logon was read.


class Greeting:
    """Collects a connection's first message."""

    def __init__(self) -> None:
        self.received = bytearray()
        self._framer = Framer()

    def feed(self, data: bytes) -> Tags | None:
        """The Logon, once it is whole. Raises Refusal."""
        self.received += data
        if self.received.startswith(_TLS_START):
            raise Refusal("it speaks TLS, and this port does not")
        if not _FIX_START.startswith(self.received[: len(_FIX_START)]):
            raise Refusal("it does not speak FIX")
        try:
            message = next(self._framer.feed(data), None)
        except Unframeable as error:
            raise Refusal(str(error)) from None
        if message is None and not self._framer.garbled:
            if len(self.received) > MAX_MESSAGE_BYTES:
                raise Refusal(f"it sent {MAX_MESSAGE_BYTES} bytes and no Logon")
            return None
        if message is None or not self.received.startswith(message):
            raise Refusal("its first message is garbled")
        fields, tags = parse(message.decode("latin-1"))
        if fields[2] != ("35", "A") or tags["35"] != "A":
            raise Refusal("its first message is not a Logon")
        return tags


def admit(logon: Tags, address: Address, certificate: Any, find: Find) -> UpstreamSession:
    """The session that this Logon may have. Raises Refusal."""
    name = logon.get("49", "")
    session = find(name)
    # Compare the password even for an unknown session, so that the time taken does not reveal which
    # names exist.
    password_fault = _password_fault(logon, session.settings.password_env if session else None)
    if session is None:
        given = readable(name[:_MAX_COMP_ID_CHARS])
        raise Refusal(f"no session is named {quoted(name)}", Cause.UNKNOWN_COMP_ID, given)
    try:
        _check(logon, session, address, certificate, password_fault)
    except Refusal as refusal:
        text = "; ".join(filter(None, (str(refusal), version_fault(logon, session))))
        raise Refusal(text, refusal.cause, session.name) from None
    return session


def version_fault(logon: Tags, session: UpstreamSession) -> str | None:
    try:
        check_version(session.link.spec, logon)
    except Malformed as fault:
        return f"{session.name}: {fault}"
    return None


def _check(
    logon: Tags,
    session: UpstreamSession,
    address: Address,
    certificate: Any,
    password_fault: str | None,
) -> None:
    """Raise Refusal unless the Logon may have the session.

    A wrong FIX version or sequence number passes here, so that the session can answer it with a
    Logout that says why.
    """
    name, settings, link = session.name, session.settings, session.link
    if not is_within(address, settings.allow):
        raise Refusal(f"{name}: the address is not in its allow list", Cause.ADDRESS)
    wanted = settings.certificate_name
    if wanted is not None and wanted.lower() not in _certificate_names(certificate):
        raise Refusal(f"{name}: it showed no client certificate for {wanted}", Cause.CERTIFICATE)
    if password_fault:
        raise Refusal(f"{name}: {password_fault}", Cause.PASSWORD)
    try:
        check_logon(link.spec, logon, now_us())
    except Malformed as fault:
        raise Refusal(f"{name}: {fault}", Cause.LOGON_FIELD) from None
    if link.disabled or link.closed:
        raise Refusal(f"{name}: the session is disabled", Cause.DISABLED)
    if link.outside_hours:
        raise Refusal(f"{name}: it is outside the session's hours", Cause.OUTSIDE_HOURS)
    if link.barred:
        raise Refusal(f"{name}: the session is being logged out or reset", Cause.IN_USE)
    if link.connected:
        raise Refusal(f"{name}: the session is logged on already", Cause.IN_USE)


def _password_fault(logon: Tags, variable: str | None) -> str | None:
    expected = os.fsencode(os.environ.get(variable, "")) if variable else b""
    # FIX 4.2 has no Password, so its engines often use RawData.
    given = logon.get("554", logon.get("96", "") if logon["8"] == "FIX.4.2" else "").encode(
        "latin-1"
    )
    # Compare digests, which all have one length, so that the time taken does not reveal the length
    # of the password.
    same = hmac.compare_digest(hashlib.sha256(given).digest(), hashlib.sha256(expected).digest())
    if variable is None:
        return None
    if not expected:
        return f"{variable}, which should hold its password, is not set"
    return None if same else "the password is wrong"


def _certificate_names(certificate: Any) -> set[str]:
    """The common names and DNS names of a certificate that the handshake verified."""
    if not certificate:
        return set()
    subject = [pair for part in certificate.get("subject", ()) for pair in part]
    pairs = [*subject, *certificate.get("subjectAltName", ())]
    return {value.lower() for kind, value in pairs if kind in ("commonName", "DNS")}

"""Writing a mail, and handing it to the server that SOR_SMTP_URL names."""

import ipaddress
import re
import smtplib
import socket
import ssl
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from email import policy
from email.message import EmailMessage
from email.utils import formatdate, make_msgid, parseaddr
from urllib.parse import parse_qsl, unquote, urlsplit

from sor_hub.model.errors import HubError

TIMEOUT_S = 15
MAX_SUBJECT_CHARS = 200

_PORTS = {"smtp": 25, "smtp+starttls": 587, "smtps": 465}
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_SWITCH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_ADDRESS = re.compile(r"(?!.*=\?)[A-Za-z0-9.!#$%&'*+/=?^_`{|}~-]+@[A-Za-z0-9.-]+")
_FULL_NAME = re.compile(
    r"([a-z0-9]([a-z0-9-]*[a-z0-9])?\.)+[a-z]([a-z0-9-]*[a-z0-9])?", re.I | re.A
)
_LOCAL_DOMAINS = (".local", ".localdomain", ".localhost")
_POLICY = policy.SMTP.clone(cte_type="7bit")

Refusals = dict[str, tuple[int, bytes]]
"""The server's code and words for each recipient that it did not take."""


def bare_address(text: str) -> str | None:
    address = parseaddr(text)[1]
    return address if text.isprintable() and _ADDRESS.fullmatch(address) else None


def compose(sender: str, recipients: Sequence[str], subject: str, body: str) -> bytes:
    """The addresses must be bare. The subject and the body may hold anything."""
    words = "".join(c if c.isprintable() else " " for c in subject[:MAX_SUBJECT_CHARS]).split()
    message = EmailMessage(_POLICY)
    # Break up "=?", because the mail library would decode it as an encoded word, which can hide a
    # line break.
    message["Subject"] = " ".join(words).replace("=?", "= ?")
    message["From"] = sender
    message["To"] = ", ".join(recipients)
    message["Date"] = formatdate(usegmt=True)
    message["Message-ID"] = make_msgid(domain=sender.rpartition("@")[2])
    message["Auto-Submitted"] = "auto-generated"
    message.set_content(body)
    return message.as_bytes()


def send(client: smtplib.SMTP, sender: str, recipients: Sequence[str], mail: bytes) -> Refusals:
    """Raises OSError if the trouble is the server's, and not this mail's."""
    try:
        return client.sendmail(sender, recipients, mail)
    except smtplib.SMTPRecipientsRefused as error:
        # A server that hangs up part way has refused the rest too.
        return dict.fromkeys(recipients, (421, b"the server hung up")) | error.recipients
    except (smtplib.SMTPDataError, smtplib.SMTPSenderRefused) as error:
        words = error.smtp_error
        refusal = (error.smtp_code, words.encode() if isinstance(words, str) else words)
        return dict.fromkeys(recipients, refusal)


def _literal(address: str) -> str:
    parsed = ipaddress.ip_address(address.partition("%")[0])
    return f"[IPv6:{parsed}]" if parsed.version == 6 else f"[{parsed}]"


def _given_name(text: str) -> str:
    if _FULL_NAME.fullmatch(text):
        return text
    try:
        return _literal(text.strip("[]").removeprefix("IPv6:"))
    except ValueError:
        raise HubError(
            "SOR_SMTP_URL: ehlo must be a full name, such as hub.example.com, or an IP address"
        ) from None


def _own_name(connection: socket.socket) -> str:
    """EHLO takes a full name or an address literal, and strict servers refuse anything else."""
    name = socket.gethostname()
    if _FULL_NAME.fullmatch(name) and not name.lower().endswith(_LOCAL_DOMAINS):
        return name
    return _literal(connection.getsockname()[0])


class MailServer:
    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url)
            options = dict(parse_qsl(parts.query, keep_blank_values=True))
            self._port = parts.port or _PORTS[parts.scheme]
            self._host = parts.hostname or ""
            self._user, self._password = (
                unquote(parts.username or ""),
                unquote(parts.password or ""),
            )
            asked = _SWITCH[options.pop("starttls").lower()] if "starttls" in options else None
            ehlo = options.pop("ehlo", None)
            if options or not self._host or parts.scheme not in _PORTS:
                raise ValueError
        except (KeyError, ValueError):
            raise HubError(
                "SOR_SMTP_URL must look like smtp://[user:password@]host[:port]"
                "[?starttls=true&ehlo=NAME], "
                "or start with smtps:// or smtp+starttls://"
            ) from None
        if not (self._user + self._password).isascii():
            raise HubError("SOR_SMTP_URL: the user and the password must be ASCII")
        self._ehlo = None if ehlo is None else _given_name(ehlo)
        self._tls = parts.scheme == "smtps"
        # A password crosses a network in the clear only if the URL insists.
        exposed = bool(self._user) and self._host not in _LOOPBACK
        wanted = parts.scheme == "smtp+starttls" or (exposed if asked is None else asked)
        self._starttls = wanted and not self._tls

    @contextmanager
    def connect(self) -> Iterator[smtplib.SMTP]:
        # Given no name, smtplib would wait for a name server to find one.
        place = (self._host, self._port, "localhost")
        client = (
            smtplib.SMTP_SSL(*place, timeout=TIMEOUT_S, context=ssl.create_default_context())
            if self._tls
            else smtplib.SMTP(*place, timeout=TIMEOUT_S)
        )
        with closing(client):
            assert client.sock is not None
            client.local_hostname = self._ehlo or _own_name(client.sock)
            if self._starttls:
                client.starttls(context=ssl.create_default_context())
            if self._user:
                client.login(self._user, self._password)
            yield client
            with suppress(OSError):
                client.quit()

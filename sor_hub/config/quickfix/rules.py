"""What becomes of each QuickFIX setting. For a session, the first rule that fits a name counts."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import lru_cache
from typing import Any

from sor_hub.config.quickfix.settings import Section


class Role(Flag):
    ACCEPTOR = auto()
    INITIATOR = auto()
    BOTH = ACCEPTOR | INITIATOR


def flag(text: str) -> bool:
    if text.upper() in ("Y", "YES", "TRUE"):
        return True
    if text.upper() in ("N", "NO", "FALSE"):
        return False
    raise ValueError("must be Y or N")


def is_on(section: Section, name: str) -> bool:
    try:
        return flag(section.value(name))
    except ValueError:
        return False


def _when(answer: bool, value: int) -> Callable[[str], int | None]:
    """A reader that gives `value` for `answer`.

    The other answer is the default, and sets nothing.
    """
    return lambda text: value if flag(text) == answer else None


def whole(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError("must be one whole number")
    return int(text)


def host(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[\w:.%]*", text, re.ASCII):
        raise ValueError("must be one host name or address, with no port")
    return text


def _digits(text: str) -> int:
    for start, digits in (("SECOND", 0), ("MILLI", 3), ("MICRO", 6), ("NANO", 9)):
        if text == str(digits) or text.upper().startswith(start):
            return digits
    raise ValueError("the hub writes 0, 3, 6 or 9 digits after the seconds")


def _list(text: str) -> list[str] | None:
    return text.replace(",", " ").split() or None


@dataclass(frozen=True)
class Rule:
    role: Role
    names: str
    """Regular expressions with spaces between them. Letter case does not count."""
    key: str = ""
    """The session's key or the venue's option that gets the value."""
    read: Callable[[str], Any] = str
    note: str = ""
    """What the hub does instead. With a key, what it does differently."""
    vital: bool = False
    """With a bad value, the whole session is left out."""
    shown: bool = True
    """Whether the value may be printed, since it cannot hold a secret."""
    tls: bool = False
    """An initiator that has the setting uses TLS, unless it switches TLS off."""


_A, _I, _BOTH = Role.ACCEPTOR, Role.INITIATOR, Role.BOTH
_PORT_TLS = "TLS is for the whole port, so for every session: set"

HOURS = "(Start|End)(Time|Day) Weekdays TimeZone UseLocalTime"
BACKUPS = r"SocketConnect(Host|Port)\d+"
PASSWORD_KEY = "password_env"
STARTING_KEYS: dict[Role, dict[str, Any]] = {
    Role.ACCEPTOR: {"dialect": "standard"},
    # QuickFIX's own default. The hub's is a second, which some venues take for an attack.
    Role.INITIATOR: {"reconnect_s": 30},
}
VENUE_KEYS = {"profile": "standard"}
# QuickFIX/Go uses TLS when it has a certificate, whatever SocketUseSSL says.
ALWAYS_TLS = ("SocketCertificateFile", "SocketCertificateBytes")

# fmt: off
RULES = (
    # Who the session is.
    Rule(_BOTH, "BeginString", "version", str.upper, vital=True),
    Rule(_I, "SenderCompID", "sender_comp_id", vital=True),
    Rule(_I, "TargetCompID", "target_comp_id", vital=True),
    Rule(_BOTH, "ConnectionType SenderCompID TargetCompID AcceptorTemplate DefaultApplVerID"),
    Rule(_I, "SenderSubID", "sender_sub_id"),
    Rule(_I, "TargetSubID", "target_sub_id"),
    Rule(_I, "SenderLocationID", "sender_location_id"),
    Rule(_I, "TargetLocationID", "target_location_id"),
    Rule(_A, "(Sender|Target)(Sub|Location)ID",
         note="The hub does not check it. Its answers reverse the ids of the client's message."),
    Rule(_BOTH, "SessionQualifier", note="The hub knows a session by its name."),
    Rule(_A, "Dynamic(Sessions|Qualifier)", note="Each client needs a session of its own."),

    # The connection.
    Rule(_I, "SocketConnectHost", "host", host, vital=True),
    Rule(_I, "SocketConnectPort", "port", whole, vital=True),
    Rule(_I, BACKUPS),
    Rule(_I, "HostSelectionPolicy.*", note="The hub stays with the address that last worked."),
    Rule(_I, "HeartBtInt", "heartbeat_s", whole),
    Rule(_I, "ReconnectInterval", "reconnect_s", whole),
    Rule(_I, "Proxy.*", note="The hub dials the venue directly.", shown=False),
    Rule(_I, "SocketConnectSource(Host|Port) SocketLocal(Host|Port)",
         note="The operating system chooses the hub's own address and port."),
    Rule(_A, "HeartBtInt(Override)?", note="The hub takes the interval from the client's Logon."),
    Rule(_A, "SocketAcceptPort", note="All sessions share one port: set SOR_FIX_PORT."),
    Rule(_A, "SocketAccept(Host|Address)", note="All sessions share one: set SOR_FIX_HOST."),
    Rule(_A, "AllowedRemoteAddresses", "allow", _list),
    Rule(_A, "UseTCPProxy", note="Name the load balancers in SOR_FIX_PROXIES."),

    # Credentials. Username and Password are no engine's own, but many programs read them.
    Rule(_I, r"(Logon)?User(name)? LogonTag\s553", "username"),
    Rule(_I, r"LogonTag\s554", PASSWORD_KEY, shown=False),
    Rule(_BOTH, "(Logon)?Password", PASSWORD_KEY, shown=False),
    Rule(_A, "(Logon)?User(name)?", note="The hub checks the password, and no user name."),
    Rule(_I, "LogonTag.*", note='Add it to logon_tags, as "$NAME" if it is secret.', shown=False),
    Rule(_A, "LogonTag.*", note="The hub cannot add this tag to its Logon.", shown=False),

    # Sequence numbers and hours.
    Rule(_BOTH, "ResetOn(Logon|Disconnect)", "reset_on_logon", _when(True, True)),
    Rule(_BOTH, "ResetOn(Logout|Error) SendResetSeqNumFlag ResetSeqTime",
         note="The hub resets only as reset_on_logon and hours say, or when it is asked."),
    Rule(_BOTH, f"NonStopSession {HOURS}"),
    Rule(_BOTH, "Log(on|out)(Time|Day)", note="The hub stays logged on for all of its hours."),
    Rule(_I, "(Send|Enable)NextExpectedMsgSeqNum", "next_expected", _when(True, True)),
    Rule(_A, "(Send|Enable)NextExpectedMsgSeqNum",
         note="The hub sends tag 789 to a client that sends it."),
    Rule(_I, "TimestampPrecision", "timestamp_digits", _digits),
    Rule(_I, "MillisecondsInTimeStamp", "timestamp_digits", _when(False, 0)),
    Rule(_I, "ResendRequestChunkSize MaxMessagesInResendRequest", "max_resend", whole),
    Rule(_A, "ResendRequestChunkSize MaxMessagesInResendRequest",
         note="The hub asks an engine for a gap in pieces of its own size."),

    # TLS to a venue.
    Rule(_I, "SocketUseSSL SSLEnable", "tls", flag, vital=True),
    Rule(_I, "ClientCertificateFile SocketCertificateFile", "tls_cert_file", tls=True),
    Rule(_I, "ClientCertificateKeyFile SocketPrivateKeyFile", "tls_key_file", tls=True),
    Rule(_I, "CertificationAuthoritiesFile SocketCAFile", "tls_ca_file", tls=True),
    Rule(_I, "SocketServerName SSLServerName SNIHostName", "tls_server_name", tls=True),
    Rule(_I, "SocketInsecureSkipVerify", "tls_verify", _when(True, False), tls=True),
    Rule(_I, "SSLValidateCertificates", "tls_verify", _when(False, False), tls=True),
    Rule(_I, "SocketKeyStore SSLCertificate Socket(Certificate|PrivateKey)Bytes",
         note="Export it as PEM, and set tls_cert_file and tls_key_file.", shown=False, tls=True),
    Rule(_I, "SocketTrustStore SSLCACertificate SocketCABytes CertificationAuthoritiesDirectory",
         note="Export it as one PEM file, and set tls_ca_file.", shown=False, tls=True),
    Rule(_I, "CertificateVerifyLevel EndpointIdentificationAlgorithm UseSNI", tls=True,
         note="The hub checks the venue's certificate and name, unless tls_verify = false."),

    # TLS from a client.
    Rule(_A, "SocketUseSSL SSLEnable", note=f"{_PORT_TLS} SOR_FIX_TLS_CERT to switch it on."),
    Rule(_A, "(Server|Socket)CertificateFile", note=f"{_PORT_TLS} SOR_FIX_TLS_CERT."),
    Rule(_A, "(ServerCertificate|SocketPrivate)KeyFile", note=f"{_PORT_TLS} SOR_FIX_TLS_KEY."),
    Rule(_A, "SocketKeyStore SSLCertificate Socket(Certificate|PrivateKey)Bytes", shown=False,
         note=f"{_PORT_TLS} SOR_FIX_TLS_CERT and SOR_FIX_TLS_KEY to PEM files made from it."),
    Rule(_A, "CertificationAuthorities.* SocketCA(File|Bytes) SocketTrustStore SSLCACertificate",
         note="Set SOR_FIX_TLS_CLIENT_CA to a PEM file of these authorities.", shown=False),
    Rule(_A, "NeedClientAuth SSLRequireClientCertificate CertificateVerifyLevel",
         note="A client needs a certificate only if its session has a certificate_name."),

    Rule(_BOTH, "(Socket(Key|Trust)Store|SSLCertificate)Password (Key|Trust)(StoreType|Manager.*)",
         note="The hub reads unencrypted PEM files.", shown=False),
    Rule(_BOTH, "SSLProtocols? EnabledProtocols SocketMinimumTLSVersion (SSL|TLS)?CipherSuites?",
         note="The hub uses TLS 1.2 or later, with Python's default ciphers.", tls=True),
    Rule(_BOTH, "CertificateRevocationList.* SSLCheckCertificateRevocation",
         note="The hub does not check for revoked certificates."),

    # What the hub does in its own way. A database's address can hold its password.
    Rule(_BOTH, "(File|Screen|SLF4J|MySQL|PostgreSQL|Odbc|SQL|Mongo|Jdbc)Log.* "
         "(File|Screen)Include.*", note="The hub writes its own log.", shown=False),
    Rule(_BOTH, "(File|MySQL|PostgreSQL|Odbc|SQL|Mongo)Store.* (Jdbc|Jndi|Sleepycat).* "
         "PersistMessages RefreshOnLogon", shown=False,
         note="The hub keeps sessions in its own database, where their numbers start at 1."),
    Rule(_BOTH, "(Use|App|Transport)?DataDictionary.* Validate.* AllowUnknown.* Reject.* "
         "Check(CompID|Latency) MaxLatency RequiresOrigSendingTime",
         note="The hub checks messages by its own rules."),
    Rule(_BOTH, "Log(on|out)Timeout TimeStampPrecision MillisecondsInTimeStamp "
         "Socket(ReuseAddress|(Tcp)?NoDelay|KeepAlive|Linger|.*BufferSize|.*Timeout)",
         note="This is fixed in the hub."),
    Rule(_BOTH, "HttpAcceptPort", note="The control panel is on SOR_HTTP_PORT."),
)
# fmt: on
UNKNOWN = Rule(_BOTH, ".*", note="The hub has no such setting.", shown=False)


@lru_cache(maxsize=1024)
def rule_for(name: str, role: Role) -> Rule | None:
    """None for a setting that only sessions of the other role use."""
    named = [
        rule for rule in RULES if re.fullmatch("|".join(rule.names.split()), name, re.IGNORECASE)
    ]
    return next((rule for rule in named if role in rule.role), None) if named else UNKNOWN

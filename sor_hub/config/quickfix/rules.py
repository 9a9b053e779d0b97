"""What becomes of each QuickFIX setting. For a session, the first rule that fits a name counts."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from functools import lru_cache
from typing import Any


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


def _when(answer: bool, value: bool) -> Callable[[str], bool | None]:
    """A reader that gives `value` for `answer`.

    The other answer is the default, and sets nothing.
    """
    return lambda text: value if flag(text) == answer else None


def _whole(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError("must be one whole number")
    return int(text)


def _host(text: str) -> str:
    if not re.fullmatch(r"[\w.-]+|[0-9A-Fa-f.]*:[0-9A-Fa-f.]*:[\w:.%]*", text, re.ASCII):
        raise ValueError("must be one host name or address, with no port")
    return text


def _list(text: str) -> list[str] | None:
    return text.replace(",", " ").split() or None


@dataclass(frozen=True)
class Rule:
    role: Role
    names: str
    """Regular expressions with spaces between them. Letter case does not count."""
    key: str = ""
    """The session's key or the venue's option that gets the value, dotted if it is in a table."""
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
_NOT_ON_LOGON = "It goes on application messages, but not on the Logon or other session messages."
_HOURS = "A session has no hours of its own. [schedule] opens and closes the services."
_PORT_TLS = "TLS is for the whole port, so for every session: set"

VERSIONS = ("FIX.4.2", "FIX.4.4")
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
    Rule(_BOTH, "ConnectionType SenderCompID TargetCompID AcceptorTemplate"),
    Rule(_I, "SenderSubID", "extra_tags.50", note=_NOT_ON_LOGON),
    Rule(_I, "TargetSubID", "extra_tags.57", note=_NOT_ON_LOGON),
    Rule(_I, "SenderLocationID", "extra_tags.142", note=_NOT_ON_LOGON),
    Rule(_I, "TargetLocationID", "extra_tags.143", note=_NOT_ON_LOGON),
    Rule(_A, "(Sender|Target)(Sub|Location)ID",
         note="The hub does not check it. Its answers reverse the ids of the client's message."),
    Rule(_BOTH, "SessionQualifier", note="The hub knows a session by its name."),
    Rule(_BOTH, "DefaultApplVerID", note="It applies only to FIXT.1.1."),
    Rule(_A, "Dynamic(Sessions|Qualifier)", note="Each client needs a session of its own."),

    # The connection.
    Rule(_I, "SocketConnectHost", "host", _host, vital=True),
    Rule(_I, "SocketConnectPort", "port", _whole, vital=True),
    Rule(_I, r"SocketConnect(Host|Port)\d+ HostSelectionPolicy.*",
         note="The hub dials one address. To move to a backup, change host and port."),
    Rule(_I, "HeartBtInt", "heartbeat_s", _whole),
    Rule(_I, "ReconnectInterval", "reconnect_s", _whole),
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
    Rule(_BOTH, "LogonTag.*", note="The hub cannot add this tag to its Logon.", shown=False),

    # Sequence numbers and hours.
    Rule(_BOTH, "ResetOn(Logon|Disconnect)", "reset_on_logon", _when(True, True)),
    Rule(_BOTH, "ResetOn(Logout|Error) SendResetSeqNumFlag ResetSeqTime",
         note="The hub resets only as reset_on_logon and reset_daily say, or when it is asked."),
    Rule(_BOTH, "NonStopSession"),
    Rule(_BOTH, "(Start|End|Logon|Logout)(Time|Day) Weekdays", note=_HOURS),
    Rule(_BOTH, "TimeZone UseLocalTime", note="The hub has one time zone, hub.timezone."),
    Rule(_I, "ResendRequestChunkSize MaxMessagesInResendRequest", "max_resend", _whole),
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

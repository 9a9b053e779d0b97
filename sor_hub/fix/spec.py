"""What one FIX session is set up with."""

from dataclasses import dataclass, field

# The most messages to ask for in one ResendRequest. Some venues reject a range over 2,500.
MAX_RESEND_MESSAGES = 2000
FIXT = "FIXT.1.1"
FIX_50_SP2 = "9"  # The DefaultApplVerID (1137) of the one version that the hub speaks over FIXT.
FIX_50_SP2_NAMES = (FIX_50_SP2, "FIX.5.0SP2")  # The second is how a settings file writes it.


@dataclass(frozen=True)
class SessionSpec:
    version: str
    sender_comp_id: str
    target_comp_id: str
    # Only an initiator has this. An acceptor takes the interval from the peer's Logon.
    heartbeat_s: int | None = None
    reset_on_logon: bool = False
    check_latency: bool = True
    logon_fields: tuple[tuple[int, str], ...] = field(default=(), repr=False)
    # The most messages to ask for at once, or 0 for no limit.
    max_resend: int = MAX_RESEND_MESSAGES
    routing: str = ""  # An initiator's SubIDs and location ids, as fields that are ready to send.
    secret_tags: frozenset[str] = frozenset()  # Those of its Logon that are masked when stored.
    next_expected: bool = False  # Whether its Logon has NextExpectedMsgSeqNum (789).
    # Whether its Logons have ResetSeqNumFlag (141) until one has been accepted in a new sequence.
    flags_new_sequence: bool = False
    timestamp_digits: int = 3  # After the decimal point.
    max_messages: int = 0  # The most that it sends in `window_ms`, or 0 for no limit.
    window_ms: int = 1000

    @property
    def initiator(self) -> bool:
        return self.heartbeat_s is not None

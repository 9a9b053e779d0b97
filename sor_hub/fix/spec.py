"""What one FIX session is set up with."""

from dataclasses import dataclass, field

# The most messages to ask for in one ResendRequest. Some venues reject a range over 2,500.
MAX_RESEND_MESSAGES = 2000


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

    @property
    def initiator(self) -> bool:
        return self.heartbeat_s is not None

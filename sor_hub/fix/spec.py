"""What one FIX session is set up with."""

from dataclasses import dataclass, field

MAX_RESEND_MESSAGES = 2000  # asked for at once. Some venues reject a range over 2,500


@dataclass(frozen=True)
class SessionSpec:
    version: str
    sender_comp_id: str
    target_comp_id: str
    heartbeat_s: int | None = None  # set on the side that logs on
    reset_on_logon: bool = False
    check_latency: bool = True
    logon_fields: tuple[tuple[int, str], ...] = field(default=(), repr=False)
    max_resend: int = MAX_RESEND_MESSAGES  # asked for at once; 0 for no limit

    @property
    def initiator(self) -> bool:
        return self.heartbeat_s is not None

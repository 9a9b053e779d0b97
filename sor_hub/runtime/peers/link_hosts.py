"""The hot instance as one link sees it: only that link's own waiting events hold it back."""

from typing import Protocol

# A session's stored number stands still while any of its messages waits. Once it is this far
# behind, the session is left unread until none does.
MAX_MESSAGES_AHEAD = 2000


class SharedHost(Protocol):
    """`LinkHost` says what the members that the two share mean."""

    @property
    def failed(self) -> bool:
        """Whether the term is ending on a fault."""

    @property
    def congested(self) -> bool: ...

    def waiting_from(self, peer: str) -> int:
        """How many of the peer's events have not been through the core."""

    def arrival_us(self) -> int: ...

    def wake(self) -> None: ...

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]: ...


class PeerHost:
    def __init__(self, shared: SharedHost, peer: str) -> None:
        self._shared = shared
        self._peer = peer
        self._ahead = 0  # messages since a seal last found none waiting

    @property
    def caught_up(self) -> bool:
        # An event that has failed on its way to the core must be asked for again.
        return not (self._shared.waiting_from(self._peer) or self._shared.failed)

    @property
    def congested(self) -> bool:
        return self._shared.congested or self._ahead >= MAX_MESSAGES_AHEAD

    def note_submitted(self) -> None:
        if self._ahead or self._shared.waiting_from(self._peer):
            self._ahead += 1

    def note_sealed(self) -> None:
        if self._ahead and self.caught_up:
            self._ahead = 0

    def arrival_us(self) -> int:
        return self._shared.arrival_us()

    def wake(self) -> None:
        self._shared.wake()

    async def read_sent(
        self, peer: str, generation: int, first: int, last: int
    ) -> tuple[bytes, int]:
        return await self._shared.read_sent(peer, generation, first, last)

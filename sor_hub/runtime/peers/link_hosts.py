"""The hot instance as one link sees it: only that link's own waiting events hold it back."""

from typing import Protocol

# A session's stored inbound number cannot advance while any of its messages waits for a look-up.
# Once it is this many messages behind, the session is left unread until none waits.
MAX_MESSAGES_AHEAD = 2000


class SharedHost(Protocol):
    """What the hot instance offers to all links.

    See `LinkHost` for the methods of the same name.
    """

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
        # Counts the messages submitted since the last commit at which none was waiting.
        self._ahead = 0

    @property
    def caught_up(self) -> bool:
        # After a fault an event may not have reached the core, so its message must not count as
        # received.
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

"""Reading an upstream socket at a pace that leaves time and memory for the others."""

import asyncio
from collections import deque
from functools import partial

from sor_hub.fix.session.link import Link
from sor_hub.fix.transport.connection import Connection
from sor_hub.fix.transport.turns import TURN_BYTES, Turns

MAX_UNREAD_BYTES = 1024 * 1024  # past this, its socket is left unread
_SAME_ARRIVAL_US = 20_000
_PAUSE_POLL_S = 0.002


class _Backlog:
    """Bytes that have not been parsed yet, with the times at which they arrived.

    The times are kept because an order's time budget starts when it arrives.
    """

    def __init__(self) -> None:
        self._data = bytearray()
        self._taken = 0
        self._arrivals: deque[tuple[int, int]] = deque()  # a place in the stream, and its time

    def __len__(self) -> int:
        return len(self._data)

    def add(self, data: bytes, at_us: int) -> None:
        if not self._data:
            self._arrivals.clear()
        if not self._arrivals or at_us - self._arrivals[-1][1] > _SAME_ARRIVAL_US:
            self._arrivals.append((self._taken + len(self._data), at_us))
        self._data += data

    def take(self, most: int) -> tuple[bytes, int]:
        """Take up to `most` of the oldest bytes that arrived together, with their arrival time."""
        arrivals = self._arrivals
        while len(arrivals) > 1 and arrivals[1][0] <= self._taken:
            arrivals.popleft()
        if len(arrivals) > 1:
            most = min(most, arrivals[1][0] - self._taken)
        data = bytes(self._data[:most])
        del self._data[:most]
        self._taken += len(data)
        return data, arrivals[0][1]


class PacedConnection(Connection):
    def __init__(self, turns: Turns) -> None:
        super().__init__()
        self._turns = turns
        self._unread = _Backlog()
        self._taking_turns = False
        self._reading = True
        self._at_end = False

    def data_received(self, data: bytes) -> None:
        link = self._current_link()
        if link is None:
            return
        at_us = link.arrival_us()
        if not self._taking_turns and self._turns.has_room(len(data)) and not link.paused:
            self._feed(link, data, at_us)
            if not link.holding:
                return
        else:
            self._unread.add(data, at_us)
        if self._reading and len(self._unread) > MAX_UNREAD_BYTES:
            self._reading = False
            self.transport.pause_reading()
        if not self._taking_turns:
            self._taking_turns = True
            self._turns.wait(self._take_turn)

    def eof_received(self) -> bool:
        """Keep the transport open while bytes that were received still wait to be parsed."""
        self._at_end = True
        if self._taking_turns and self.transport.get_extra_info("sslcontext") is None:
            return True
        return super().eof_received()

    def _end(self, why: str) -> None:
        """Drop the backlog. It was never counted as received, so the next logon asks for it."""
        self._unread = _Backlog()
        super()._end(why)

    def _feed(self, link: Link, data: bytes, at_us: int) -> None:
        self._turns.spend(len(data))
        link.feed(data, at_us)

    def _take_turn(self, rested: bool = False) -> None:
        link, turns = self._current_link(), self._turns
        if link is None or self.transport.is_closing():
            return
        if not rested and (link.paused or link.holding):
            # A link that is holding waits one more interval after the hub has caught up, so that
            # timers get a chance to fire.
            again = partial(self._take_turn, not link.paused)
            asyncio.get_running_loop().call_later(_PAUSE_POLL_S, turns.wait, again)
        elif link.holding:
            turns.wait(self._take_turn)
            link.feed(b"", link.arrival_us())
        elif self._unread:
            turns.wait(self._take_turn)
            self._feed(link, *self._unread.take(TURN_BYTES))
        else:
            self._taking_turns = False
            if self._at_end:
                self._end("it closed the connection")
        if not (self._reading or self._at_end) and len(self._unread) < MAX_UNREAD_BYTES // 2:
            self._reading = True
            self.transport.resume_reading()

"""The logs of orders and FIX messages, which repeat what the database has."""

import hashlib
from collections.abc import Iterable
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from urllib.parse import quote

import msgspec

from sor_hub.model.attempts import Attempt
from sor_hub.model.wire import Traffic
from sor_hub.monitoring.log_files import RotatingFile

MAX_OPEN_FIX_LOGS = 256
MAX_WAITING_LINES = 2000  # of orders
MAX_WAITING_BYTES = 512 * 1024  # of messages


class _AttemptLine(msgspec.Struct, omit_defaults=True, gc=False):
    at: datetime
    attempt: int
    outcome: str
    session: str
    cl_ord_id: str
    symbol: str
    side: str
    quantity: Decimal
    price: Decimal
    filled: Decimal
    slices: int
    venue: str | None = None  # of the latest slice
    reason: str | None = None


class BatchLog:
    """It runs on the hub's thread, so lines wait for `flush`, which writes once to each file."""

    def __init__(self, data_dir: Path) -> None:
        self._directory = data_dir / "logs"
        self._attempts = RotatingFile(self._directory / "attempts.log")
        self._sessions: dict[str, RotatingFile] = {}
        self._encode_lines = msgspec.json.Encoder().encode_lines
        self._lines: list[_AttemptLine] = []
        self._batches: list[tuple[datetime, list[Traffic]]] = []
        self._waiting_bytes = 0

    def add(self, attempts: Iterable[Attempt], traffic: list[Traffic]) -> None:
        at = datetime.now(UTC)
        for attempt in attempts:
            order = attempt.order
            self._lines.append(
                _AttemptLine(
                    at,
                    attempt.id,
                    attempt.outcome,
                    order.session,
                    order.cl_ord_id,
                    order.symbol,
                    order.side,
                    order.quantity,
                    order.price,
                    attempt.filled,
                    len(attempt.slices),
                    attempt.slices[-1].venue if attempt.slices else None,
                    attempt.reason,
                )
            )
        self._batches.append((at, traffic))
        for each in traffic:
            self._waiting_bytes += len(each.received) + len(each.sent)
        if self._waiting_bytes > MAX_WAITING_BYTES or len(self._lines) > MAX_WAITING_LINES:
            self.flush()

    def flush(self) -> None:
        if self._lines:
            self._attempts.write(self._encode_lines(self._lines))
        by_peer: dict[str, list[bytes]] = {}
        for at, traffic in self._batches:
            stamp = msgspec.json.encode(at)[1:-1]
            for each in traffic:
                pieces = by_peer.setdefault(each.peer, [])
                if each.received:
                    pieces.append(_fix_lines(stamp + b" in  ", each.received))
                if each.sent:
                    pieces.append(_fix_lines(stamp + b" out ", each.sent))
        self._lines, self._batches, self._waiting_bytes = [], [], 0
        for peer, pieces in by_peer.items():
            file = self._sessions.get(peer) or self._open_session(peer)
            file.write(b"".join(pieces))

    def close(self) -> None:
        self.flush()
        for file in (self._attempts, *self._sessions.values()):
            file.close()

    def _open_session(self, peer: str) -> RotatingFile:
        if len(self._sessions) >= MAX_OPEN_FIX_LOGS:
            self._sessions.pop(next(iter(self._sessions))).close()
        file = self._sessions[peer] = RotatingFile(self._directory / "fix" / _file_name(peer))
        return file


def _fix_lines(prefix: bytes, messages: bytes) -> bytes:
    one_line = messages.replace(b"\n", b"\\n").replace(b"\r", b"\\r")
    return prefix + one_line.replace(b"\x018=FIX", b"\x01\n" + prefix + b"8=FIX") + b"\n"


def _file_name(peer: str) -> str:
    """One name for each peer, which is neither a path nor hidden."""
    name = quote(peer, safe=":", errors="backslashreplace").replace(".", "%2E")
    if len(name) > 100:
        name = f"{name[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return f"{name}.log"

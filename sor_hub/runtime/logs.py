"""The process's log, and the logs of attempts and FIX messages."""

import hashlib
import json
import logging
import os
import re
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any
from urllib.parse import quote

import msgspec
import structlog
from structlog.typing import Processor

from sor_hub.model.attempts import Attempt
from sor_hub.model.wire import Traffic
from sor_hub.runtime.log_files import RotatingFile, standard_error

MAX_OPEN_FIX_LOGS = 256
MAX_VALUE_CHARS = 20_000
MASK = "***"

# These log every job, migration step or request at INFO.
_CHATTY = ("apscheduler", "alembic", "httpx")
_SECRET_NAME = re.compile(r"password|passwd|token|secret|authorization|cookie", re.IGNORECASE)
_SECRET_TEXT = re.compile(
    r"""(://[^\s/:@]*:) \S* (?=@)
      | ((?:password|passwd|token|secret)["']?\s?[=:]\s?) (?:"[^"]*"|'[^']*'|[^\s&"']+)
      | (\bbearer\s) [^\s"']+
      | ((?:\x01|\\x01|\|)(?:554|925|96)=) .*? (?=\x01|\\x01|\|\d+=|$)""",
    re.IGNORECASE | re.VERBOSE,
)


def configure_logging(data_dir: Path | None, name: str = "hub") -> None:
    """Sends structlog's lines, and the standard library's, to a file and to standard error."""
    stamps: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", key="at"),
        structlog.processors.format_exc_info,
    ]
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        logger_factory=structlog.stdlib.LoggerFactory(),
        wrapper_class=structlog.make_filtering_bound_logger(logging.INFO),
    )
    handler = _Handler(None if data_dir is None else data_dir / "logs" / f"{name}.log")
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[structlog.stdlib.add_logger_name, *stamps],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, _Renderer()],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.INFO, force=True)
    logging.captureWarnings(True)
    for chatty in _CHATTY:
        logging.getLogger(chatty).setLevel(logging.WARNING)


class _Renderer:
    """Writes an event as JSON, without its secrets."""

    def __init__(self) -> None:
        # A short value would also match, and so hide, ordinary text.
        self._secrets = [v for k, v in os.environ.items() if _SECRET_NAME.search(k) and len(v) >= 8]

    def __call__(self, _logger: object, _method: str, event: Mapping[str, Any]) -> str:
        first = {key: event.get(key) for key in ("at", "level", "event")}
        return json.dumps(self._masked({**first, **event}))

    def _masked(self, value: object) -> object:
        if value is None or isinstance(value, int | float):
            return value
        if isinstance(value, Mapping):
            return {
                str(key): MASK if _SECRET_NAME.search(str(key)) else self._masked(item)
                for key, item in value.items()
            }
        if isinstance(value, list | tuple):
            return [self._masked(item) for item in value]
        text = str(value)
        for secret in self._secrets:
            text = text.replace(secret, MASK)
        return _SECRET_TEXT.sub(lambda m: m[m.lastindex or 0] + MASK, text)[:MAX_VALUE_CHARS]


class _Handler(logging.Handler):
    def __init__(self, path: Path | None) -> None:
        super().__init__()
        self._file = None if path is None else RotatingFile(path)

    def emit(self, record: logging.LogRecord) -> None:
        try:
            line = self.format(record)
        except Exception as error:
            # The usual fallback prints the record's arguments, secrets and all.
            where = f"{record.pathname}:{record.lineno}"
            line = json.dumps({"event": f"cannot log: {type(error).__name__}", "where": where})
        if self._file is not None:
            self._file.write(f"{line}\n".encode())
        if record.levelno >= logging.WARNING:
            standard_error.write(line)

    def flush(self) -> None:
        standard_error.flush()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        super().close()


class _AttemptLine(msgspec.Struct, omit_defaults=True, gc=False):
    at: str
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
    """Runs on the hub's thread after each commit, so it makes one write a file."""

    def __init__(self, data_dir: Path) -> None:
        self._directory = data_dir / "logs"
        self._attempts = RotatingFile(self._directory / "attempts.log")
        self._sessions: dict[str, RotatingFile] = {}
        self._encode_lines = msgspec.json.Encoder().encode_lines

    def write(self, attempts: Iterable[Attempt], traffic: Iterable[Traffic]) -> None:
        at = msgspec.json.encode(datetime.now(UTC))[1:-1]
        at_text = at.decode()
        lines = [
            _AttemptLine(
                at_text,
                attempt.id,
                attempt.outcome,
                (order := attempt.order).session,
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
            for attempt in attempts
        ]
        if lines:
            self._attempts.write(self._encode_lines(lines))
        for each in traffic:
            file = self._sessions.get(each.peer) or self._open_session(each.peer)
            file.write(
                _fix_lines(at + b" in  ", each.received) + _fix_lines(at + b" out ", each.sent)
            )

    def close(self) -> None:
        for file in (self._attempts, *self._sessions.values()):
            file.close()

    def _open_session(self, peer: str) -> RotatingFile:
        if len(self._sessions) >= MAX_OPEN_FIX_LOGS:
            self._sessions.pop(next(iter(self._sessions))).close()
        file = self._sessions[peer] = RotatingFile(self._directory / "fix" / _file_name(peer))
        return file


def _fix_lines(prefix: bytes, messages: bytes) -> bytes:
    if not messages:
        return b""
    one_line = messages.replace(b"\n", b"\\n").replace(b"\r", b"\\r")
    return prefix + one_line.replace(b"\x018=FIX", b"\x01\n" + prefix + b"8=FIX") + b"\n"


def _file_name(peer: str) -> str:
    """One name for each peer, which is neither a path nor hidden."""
    name = quote(peer, safe=":", errors="backslashreplace").replace(".", "%2E")
    if len(name) > 100:
        name = f"{name[:80]}-{hashlib.sha256(name.encode()).hexdigest()[:16]}"
    return f"{name}.log"

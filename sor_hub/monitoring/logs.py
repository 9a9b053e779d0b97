"""The process's log: JSON lines, without secrets."""

import json
import logging
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import structlog
from structlog.typing import Processor

from sor_hub.monitoring.log_files import RotatingFile, standard_error

MAX_VALUE_CHARS = 20_000
MASK = "***"

# These log every job, migration step or request at INFO.
_CHATTY = ("apscheduler", "alembic")
_SECRET_NAME = re.compile(r"password|passwd|token|secret|authorization|cookie", re.IGNORECASE)
_SECRET_TEXT = re.compile(
    r"""(://[^\s/:@]*:) \S* (?=@)
      | ((?:password|passwd|token|secret)["']?\s?[=:]\s?) (?:"[^"]*"|'[^']*'|[^\s&"']+)
      | (\bbearer\s) [^\s"']+
      | ((?:\x01|\\x01|\|)(?:554|925|96)=) .*? (?=\x01|\\x01|\|\d+=|$)""",
    re.IGNORECASE | re.VERBOSE,
)


def configure_logging(data_dir: Path | None) -> None:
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
    handler = _Handler(None if data_dir is None else data_dir / "logs" / "hub.log")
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
        # Short values are left out, because they would also match, and so hide, ordinary text.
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
            # The usual fallback is not used, because it prints the record's arguments, with any
            # secrets.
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

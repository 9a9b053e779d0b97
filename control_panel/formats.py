"""Values as JSON and as CSV."""

import csv
import dataclasses
import io
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

from sor_hub.model.numbers import decimal_text

# A spreadsheet that splits on semicolons starts a cell after each one.
_FORMULA = re.compile(r"(^|;)(?=[\s\"]*[=+\-@])")


def json_bytes(value: Any) -> bytes:
    """Prices and quantities are strings, and times are ISO 8601 in UTC."""
    return json.dumps(value, default=_jsonable, separators=(",", ":")).encode()


def _jsonable(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return vars(value)
    if isinstance(value, Decimal | date):
        return _plain(value)
    raise TypeError(f"{type(value).__name__} has no JSON form")


def _plain(value: Decimal | date) -> str:
    if isinstance(value, Decimal):
        return decimal_text(value)
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat(timespec="microseconds").replace("+00:00", "Z")
    return value.isoformat()


def csv_text(columns: Sequence[str], chunks: Iterable[list[dict[str, Any]]]) -> Iterator[str]:
    """A piece of text for each chunk of rows. The header comes with the first."""
    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(columns)
    for rows in chunks:
        writer.writerows([csv_cell(row[column]) for column in columns] for row in rows)
        yield buffer.getvalue()
        buffer.seek(0)
        buffer.truncate()


def csv_cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if isinstance(value, str):
        return value if value.isalnum() else _FORMULA.sub(r"\1'", value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    return _plain(value) if isinstance(value, Decimal | date) else value

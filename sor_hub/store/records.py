"""Between the model's records and the tables' rows.

A column has its field's name, except that a time `x_us` is stored as the timestamp `x_at`.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeVar

import msgspec

from sor_hub.model.times import to_us

Record = TypeVar("Record", bound=msgspec.Struct)


def field_of(column: str) -> str:
    if column == "at":
        return "at_us"
    return f"{column[:-3]}_us" if column.endswith("_at") else column


def to_record(kind: type[Record], row: Mapping[Any, Any], **given: Any) -> Record:
    """The record in a row. `given` supplies the fields that have no column there."""
    fields = {
        field_of(column): to_us(value) if isinstance(value, datetime) else value
        for column, value in row.items()
    } | given
    return msgspec.convert([fields[name] for name in kind.__struct_fields__], kind)

"""Rows that their own tables refused, kept raw in `set_aside`.

An attempt's rows are read back from there as if their tables had taken them, so a repeat is still
known and open business is still recovered. Such a row stays there, and is kept up to date there.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import date
from typing import Any

import msgspec
from sqlalchemy import ARRAY, BigInteger, ColumnElement, Connection, Text, any_, literal, select

from sor_hub.store.tables import metadata
from sor_hub.store.tables.instances import set_aside

Row = dict[str, Any]

# For each table that holds a part of an attempt, the column that says which attempt.
ATTEMPT_COLUMNS = {"orders": "id", "attempts": "id"} | dict.fromkeys(
    ("slices", "fills", "breaks", "allocations"), "attempt_id"
)
NAME_COLUMNS = ("cl_ord_id", "cross_id", "seller_cl_ord_id", "cancel_id", "alloc_id")


def digest(value: object) -> str:
    """A stand-in that any database can store and index."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def decode_row(table: str, raw: bytes) -> Row:
    """With all its columns. Times are microseconds and numbers text, as `to_record` takes them."""
    row: Row = dict.fromkeys(metadata.tables[table].c.keys()) | msgspec.json.decode(raw)
    return row | {"day": date.fromisoformat(row["day"])}


def read_rows(connection: Connection, condition: ColumnElement[bool]) -> dict[str, list[Row]]:
    """Parts of attempts, by table."""
    query = select(set_aside.c.table_name, set_aside.c.raw).where(
        set_aside.c.attempt_id.is_not(None), condition
    )
    rows = defaultdict(list)
    for table, raw in connection.execute(query):
        rows[table].append(decode_row(table, raw))
    return rows


def rows_of(connection: Connection, ids: Collection[int]) -> dict[str, list[Row]]:
    wanted = any_(literal(sorted(ids), ARRAY(BigInteger)))
    return read_rows(connection, set_aside.c.attempt_id == wanted)


def attempts_named(connection: Connection, names: Iterable[str]) -> set[int]:
    digests = literal(sorted(map(digest, names)), ARRAY(Text))
    query = select(set_aside.c.attempt_id).where(set_aside.c.names.bool_op("&&")(digests))
    return set(connection.scalars(query.where(set_aside.c.attempt_id.is_not(None))))

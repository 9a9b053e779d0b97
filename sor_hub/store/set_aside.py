"""Rows that their own tables refused, kept raw in `set_aside`.

An order's rows are read back from there as if their tables had taken them, so a repeat is still
known and open business is still recovered. Such a row stays there, and is kept up to date there.
Sent messages are read back from there too, or a resend would gap-fill a trade's report.
"""

import hashlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from datetime import date
from typing import Any

import msgspec
from sqlalchemy import (
    ARRAY,
    BigInteger,
    ColumnElement,
    Connection,
    Subquery,
    Text,
    any_,
    literal,
    select,
    text,
    union_all,
)

from sor_hub.store.tables import metadata
from sor_hub.store.tables.instances import messages, set_aside

Row = dict[str, Any]

# For each table that holds a part of an order, the column that has the order's id.
ATTEMPT_COLUMNS = {"orders": "id", "attempts": "id"} | dict.fromkeys(
    ("slices", "fills", "breaks", "allocations"), "attempt_id"
)
NAME_COLUMNS = ("cl_ord_id", "cross_id", "seller_cl_ord_id", "cancel_id", "alloc_id")

# A row of `messages` is its JSON, a newline, and then the bytes received and those sent.
# OFFSET keeps the planner from parsing other tables' rows before it has left them out.
_SENT = """SELECT substring(raw FROM cut + 1 + (head->>'received')::int) AS sent,
        (head->>'last_out')::bigint AS last_out, at
    FROM (SELECT raw, at, cut, convert_from(substring(raw FOR cut), 'UTF8')::json AS head
        FROM set_aside, position(decode('0a', 'hex') IN raw) AS cut
        WHERE table_name = 'messages' AND pair = :pair OFFSET 0) AS refused
    WHERE head->>'peer' = :peer AND (head->>'generation')::int = :generation
        AND (head->>'last_out')::bigint >= :first"""


def digest(value: object) -> str:
    """A stand-in that any database can store and index."""
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def decode_row(table: str, raw: bytes) -> Row:
    """Decode a row, with all its table's columns, in the form that `to_record` takes."""
    row: Row = dict.fromkeys(metadata.tables[table].c.keys()) | msgspec.json.decode(raw)
    return row | {"day": date.fromisoformat(row["day"])}


def read_rows(connection: Connection, condition: ColumnElement[bool]) -> dict[str, list[Row]]:
    """The rows set aside that are parts of orders, by table."""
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


def sent_from(pair: int, peer: str, generation: int, first: int, limit: int | None) -> Subquery:
    """The rows of traffic that reach number `first`, wherever they are kept.

    It has at least the earliest `limit` of them, in no order.
    """
    columns = (messages.c.sent, messages.c.last_out, messages.c.at)
    stored = select(*columns).where(
        messages.c.pair == pair,
        messages.c.peer == peer,
        messages.c.generation == generation,
        messages.c.last_out >= first,
    )
    refused = text(_SENT).bindparams(pair=pair, peer=peer, generation=generation, first=first)
    earliest = stored.order_by(messages.c.last_out, messages.c.at).limit(limit)
    return union_all(earliest, refused.columns(*columns)).subquery()

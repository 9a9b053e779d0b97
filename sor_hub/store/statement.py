"""The one statement that stores a batch, and its parameters.

Each table's rows travel as one JSON parameter. The statement also renews the lease, and fails
as a whole, by a division by zero, if this instance no longer holds every one of its partitions.

Rows of the current day go straight to its tables, which spares PostgreSQL finding them.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date
from functools import lru_cache
from itertools import islice
from operator import attrgetter
from typing import Any, NamedTuple

import msgspec
from sqlalchemy import DateTime, Table
from sqlalchemy.dialects import postgresql

from sor_hub.model.attempts import Attempt
from sor_hub.model.batch import Batch, cancel_id_of
from sor_hub.model.escaping import without_surrogates
from sor_hub.model.operations import Alert
from sor_hub.model.orders import Order, Seller
from sor_hub.model.session_events import SessionHistory
from sor_hub.model.wire import SequenceNumbers, Traffic
from sor_hub.store.lease import LEASE_S, Lease
from sor_hub.store.records import field_of
from sor_hub.store.tables import instances, measures, operations, trading
from sor_hub.store.tables.base import day_suffix, is_daily

_DIALECT = postgresql.dialect()  # type: ignore[no-untyped-call]
_NUL = re.compile(rb"(?<!\\)((?:\\\\)*)\\u0000")
_encode = msgspec.json.Encoder().encode

# $1 partitions, $2 epoch, $3 batch, $4 and $5 the working ids, $6 day, $7 pair, $8 time
_AT = "timestamptz 'epoch' + {} * interval '1 microsecond'"
_FENCE = f"""fence AS (
    UPDATE leases SET batch = $3::bigint, working_from = $4::bigint, working_to = $5::bigint,
        day = $6::date, pair = $7::int, expires_at = clock_timestamp() + interval '{LEASE_S} s'
    WHERE partition = ANY ($1::int[]) AND epoch = $2::bigint RETURNING $8::bigint)"""
_CHECK = "SELECT 1 / (count(*) = cardinality($1::int[]))::int FROM fence"


class _Part:
    """One table's share of the statement. Its parameters are written {0}, {1} and so on.

    After a table's name, {day} makes it that of the day's own table.
    """

    def __init__(self, table: str, sql: str, binary: tuple[bool, ...] = (False,)) -> None:
        self.table = table
        self.sql = sql
        self.binary = binary


class _Rows(_Part):
    def __init__(
        self,
        table: Table,
        *,
        skip: Iterable[str] = (),
        fixed: Iterable[str] | None = (),
        values: Callable[[Any], tuple[Any, ...]] | None = None,
        constants: dict[str, str] | None = None,
    ) -> None:
        """Build the INSERT for a table.

        A row that exists already is updated, except for the columns in `fixed`. If `fixed` is None,
        the rows are always new.
        """
        constants = constants or {}
        columns = [c for c in table.columns if c.name not in (*skip, *constants)]
        names = [str(column.name) for column in columns]
        self._values = values or attrgetter(*map(field_of, names))
        self._row = msgspec.defstruct(
            str(table.name), [(name, Any, None) for name in names], omit_defaults=True, gc=False
        )
        kinds, picks = [], []
        for column in columns:
            is_time = isinstance(column.type, DateTime)
            kind = "bigint" if is_time else column.type.compile(_DIALECT).split()[0]
            kinds.append(f'"{column.name}" {kind}')
            picks.append((_AT if is_time else "{}").format(f'r."{column.name}"'))
        listed = ", ".join(f'"{name}"' for name in (*names, *constants))
        sql = (
            f" ({listed}) SELECT {', '.join((*picks, *constants.values()))}"
            f" FROM json_to_recordset({{0}}::json) AS r({', '.join(kinds)})"
        )
        if fixed is not None:
            key = [column.name for column in table.primary_key]
            sets = [f'"{name}" = excluded."{name}"' for name in names if name not in (*key, *fixed)]
            sql += f" ON CONFLICT ({', '.join(key)}) DO UPDATE SET {', '.join(sets)}"
        name = str(table.name)
        super().__init__(name, f"INSERT INTO {name}{sql}")
        self._today = _Part(name, f"INSERT INTO {name}{{day}}{sql}") if is_daily(table) else None

    def part_for(self, records: Iterable[Any], day: date) -> _Part:
        if self._today is None:
            return self
        for record in records:
            if record.day != day:
                return self
        return self._today

    def encode(self, records: Iterable[Any]) -> bytes:
        row, values = self._row, self._values
        return _json([row(*values(record)) for record in records])


def _json(value: object) -> bytes:
    try:
        data = _encode(value)
    except UnicodeEncodeError:
        data = _encode(without_surrogates(msgspec.to_builtins(value)))
    # PostgreSQL cannot store NUL, and one such character must not cost a whole batch.
    return _NUL.sub(rb"\1?", data) if b"\\u0000" in data else data


def _order_values() -> Callable[[Attempt], tuple[Any, ...]]:
    names = [field_of(column.name) for column in trading.orders.columns]
    first = names.index("seller_cl_ord_id")
    after = first + len(Seller.__struct_fields__)
    paths = [f"order.{name}" if name in Order.__struct_fields__ else name for name in names]
    head, tail = attrgetter(*paths[:first]), attrgetter(*paths[after:])
    seller = attrgetter(*(name.removeprefix("seller_") for name in names[first:after]))
    nobody = (None,) * (after - first)

    def values(attempt: Attempt) -> tuple[Any, ...]:
        side = attempt.order.seller
        return (*head(attempt), *(seller(side) if side else nobody), *tail(attempt))

    return values


def _attempt_values() -> Callable[[Attempt], tuple[Any, ...]]:
    names = [field_of(column.name) for column in trading.attempts.columns]
    head = attrgetter(*names[: names.index("cancel_id")])
    return lambda attempt: (*head(attempt), cancel_id_of(attempt))


# By the attribute of `Changes` that holds their records.
_TABLES = {
    "orders": _Rows(trading.orders, fixed=None, values=_order_values()),
    "attempts": _Rows(trading.attempts, fixed=["pair"], values=_attempt_values()),
    "slices": _Rows(trading.slices, fixed=["venue", "quantity", "price", "mpid", "decided_at"]),
    "fills": _Rows(trading.fills, fixed=["exec_id", "order_id"]),
    "breaks": _Rows(trading.breaks),
    "allocations": _Rows(trading.allocations),
    "venues": _Rows(operations.venue_status),
    "services": _Rows(operations.service_status),
    "kill_switches": _Rows(operations.kill_switches),
    "restrictions": _Rows(operations.restrictions),
    "positions": _Rows(measures.positions),
    "round_trips": _Rows(measures.round_trips),
    "lessons": _Rows(measures.lessons),
    "alerts": _Rows(
        operations.alerts,
        skip=["id", "mailed_at", "mail_error", "acknowledged_at", "acknowledged_by", "passed_at"],
        fixed=None,
    ),
}
_NUMBERS = _Rows(instances.fix_sessions, constants={"pair": "$7"})
_HISTORIES = _Rows(instances.session_histories)
_COMMANDS = _Part(
    "commands",
    f"""UPDATE commands SET result = r->>2, finished_at = {_AT.format("(r->>3)::bigint")},
        state = CASE WHEN (r->>1)::boolean THEN 'applied' ELSE 'refused' END
    FROM json_array_elements({{0}}::json) AS r WHERE id = (r->>0)::bigint""",
)
_MESSAGES = _Part(
    "messages",
    f"""INSERT INTO messages{{day}}
        (pair, peer, at, day, generation, received, sent, first_out, last_out)
    SELECT $7, peer, {_AT.format("$8")}, $6, generation, substring({{1}}::bytea, start, received),
        substring({{1}}::bytea, start + received, sent), first_out, last_out
    FROM json_to_recordset({{0}}::json) AS r(peer text, generation int, start int, received int,
        sent int, first_out bigint, last_out bigint)""",
    (False, True),
)
_JOURNAL = _Part(
    "journal",
    f"""INSERT INTO journal{{day}} (pair, batch, day, epoch, at, starts_core, inputs, outputs)
    VALUES ($7, $3, $6, $2, {_AT.format("$8")}, {{0}}::boolean, {{1}}::bytea, {{2}}::bytea)""",
    (False, True, True),
)


class Piece(NamedTuple):
    """One table's share of a statement, with its rows apart, each as JSON."""

    part: _Part
    rows: list[bytes]
    blobs: list[bytes]  # the parameters that follow the rows

    @property
    def table(self) -> str:
        return self.part.table

    def raw(self, row: bytes) -> bytes:
        """All that the row holds: its JSON and, on the next line, any bytes that go with it."""
        if self.part is _MESSAGES:
            place = msgspec.json.decode(row)
            start, size = place["start"] - 1, place["received"] + place["sent"]
            return row + b"\n" + self.blobs[0][start : start + size]
        return row + b"\n" + b"".join(self.blobs) if self.blobs else row


def alert_piece(alert: Alert) -> Piece:
    part = _TABLES["alerts"]
    return Piece(part, _split(part.encode([alert])), [])


def _split(rows: bytes) -> list[bytes]:
    return [bytes(row) for row in msgspec.json.decode(rows, type=list[msgspec.Raw])]


class Statement:
    """A batch that has been encoded, so that the core is free to change its records again."""

    def __init__(
        self,
        batch: Batch,
        numbers: list[SequenceNumbers],
        traffic: list[Traffic],
        at_us: int,
        recipients: tuple[str, ...] = (),
        histories: Sequence[SessionHistory] = (),
    ) -> None:
        """`recipients` are told if the database refuses any of it."""
        self.day = batch.day
        self.at_us = at_us
        self.recipients = recipients
        self._heading = (*batch.working, batch.day)
        self._changes = batch.changes
        parts: list[_Part] = []
        values: list[bytes] = []
        changes = batch.changes
        for name, table in _TABLES.items():
            if changed := getattr(changes, name):
                records = changed if type(changed) is list else changed.values()
                parts.append(table.part_for(records, batch.day))
                values.append(table.encode(records))
        if changes.command_results:
            parts.append(_COMMANDS)
            values.append(_json(changes.command_results))
        if numbers:
            parts.append(_NUMBERS)
            values.append(_NUMBERS.encode(numbers))
        if histories:
            parts.append(_HISTORIES)
            values.append(_HISTORIES.encode(histories))
        if traffic:
            parts.append(_MESSAGES)
            values += _traffic_values(traffic)
        if batch.inputs:
            parts.append(_JOURNAL)
            values += [b"true" if batch.starts_core else b"false", batch.inputs, batch.outputs]
        self.sql, self.formats = _compose(tuple(parts), batch.day)
        self._parts, self._values = parts, values

    def parameters(self, lease: Lease, number: int) -> list[bytes]:
        return self._fence_values(lease, number) + self._values

    def touches(self, attempt_ids: set[int]) -> bool:
        changes = self._changes
        keys = (*changes.slices, *changes.fills, *changes.breaks)
        others = (*(key[0] for key in keys), *(a.attempt_id for a in changes.allocations.values()))
        return not attempt_ids.isdisjoint((*changes.attempts, *others))

    def pieces(self) -> Iterator[Piece]:
        values = iter(self._values)
        for part in self._parts:
            rows, *blobs = islice(values, len(part.binary))
            yield Piece(part, [rows] if part is _JOURNAL else _split(rows), blobs)

    def only(
        self, piece: Piece | None, rows: list[bytes], lease: Lease, number: int
    ) -> tuple[bytes, list[bytes], list[int]]:
        """The SQL, values and formats that renew the lease and store just these rows."""
        sql, formats = _compose((piece.part,) if piece else (), self.day)
        values = self._fence_values(lease, number)
        if piece is not None:
            joined = rows[0] if piece.part is _JOURNAL else b"[" + b",".join(rows) + b"]"
            values += [joined, *piece.blobs]
        return sql, values, formats

    def step(self, piece: Piece, rows: str) -> str:
        """The SQL that stores the JSON in the expression `rows`. The piece must have no blobs."""
        return piece.part.sql.format(rows, day=day_suffix(self.day))

    def _fence_values(self, lease: Lease, number: int) -> list[bytes]:
        partitions = "{" + ",".join(map(str, lease.partitions)) + "}"
        heading = (partitions, lease.epoch, number, *self._heading, lease.pair, self.at_us)
        return [str(value).encode() for value in heading]


def _traffic_values(traffic: list[Traffic]) -> list[bytes]:
    rows, blobs, start = [], [], 1
    for each in traffic:
        rows.append(
            {
                "peer": each.peer,
                "generation": each.generation,
                "start": start,
                "received": len(each.received),
                "sent": len(each.sent),
                "first_out": each.first_out,
                "last_out": each.last_out,
            }
        )
        blobs += [each.received, each.sent]
        start += len(each.received) + len(each.sent)
    return [_json(rows), b"".join(blobs)]


@lru_cache(maxsize=256)
def _compose(parts: tuple[_Part, ...], day: date) -> tuple[bytes, list[int]]:
    """The statement for just these tables, and which of its parameters are binary."""
    steps, formats = [_FENCE], [0] * 8
    for index, part in enumerate(parts):
        places = (f"${len(formats) + offset + 1}" for offset in range(len(part.binary)))
        steps.append(f"step_{index} AS ({part.sql.format(*places, day=day_suffix(day))})")
        formats += map(int, part.binary)
    return f"WITH {', '.join(steps)} {_CHECK}".encode(), formats

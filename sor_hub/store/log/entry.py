"""A batch as one row of the log."""

import re
from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter
from typing import Any

import msgspec

from sor_hub.model.attempts import Attempt
from sor_hub.model.batch import Batch, cancel_id_of
from sor_hub.model.escaping import without_surrogates
from sor_hub.model.orders import Order, Seller
from sor_hub.model.session_events import SessionHistory
from sor_hub.model.wire import SequenceNumbers, Traffic
from sor_hub.store.log.steps import HISTORIES, NUMBERS, RECORDS, Records
from sor_hub.store.records import field_of
from sor_hub.store.tables import trading

_NUL = re.compile(rb"(?<!\\)((?:\\\\)*)\\u0000")
_encode = msgspec.json.Encoder().encode


class Entry:
    """A batch that has been encoded, so that the core is free to change its records again."""

    def __init__(
        self,
        batch: Batch,
        numbers: list[SequenceNumbers],
        traffic: list[Traffic],
        at_us: int,
        histories: Sequence[SessionHistory] = (),
    ) -> None:
        self.day, self.working, self.at_us = batch.day, batch.working, at_us
        self._places: dict[str, tuple[int, int]] = {}
        self._data: list[bytes] = []
        self._size = 0
        changes = batch.changes
        for name, encoder in ENCODERS.items():
            if changed := getattr(changes, name):
                records = changed if type(changed) is list else changed.values()
                self._add(encoder.table, encoder.encode(records))
        if changes.command_results:
            self._add("commands", _json(changes.command_results))
        if numbers:
            self._add(_NUMBERS.table, _NUMBERS.encode(numbers))
        if histories:
            self._add(_HISTORIES.table, _HISTORIES.encode(histories))
        if traffic:
            self._add("messages", *_traffic(traffic))
        if batch.inputs:
            sizes = {"start": 1, "inputs": len(batch.inputs), "outputs": len(batch.outputs)}
            row = {"starts_core": batch.starts_core, **sizes}
            self._add("journal", _encode([row]), batch.inputs, batch.outputs)
        self.places, self.data = _encode(self._places), b"".join(self._data)

    def _add(self, table: str, rows: bytes, *blobs: bytes) -> None:
        self._places[table] = (self._size + 1, len(rows))  # SQL counts from 1.
        self._data += (rows, *blobs)
        self._size += len(rows) + sum(map(len, blobs))


class _Encoder:
    def __init__(self, records: Records) -> None:
        self.table, names = str(records.table.name), records.columns
        self._values = _OWN_VALUES.get(self.table) or attrgetter(*map(field_of, names))
        self._row = msgspec.defstruct(
            self.table, [(name, Any, None) for name in names], omit_defaults=True, gc=False
        )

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


def _traffic(traffic: list[Traffic]) -> list[bytes]:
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
    return [_json(rows), *blobs]


_OWN_VALUES: dict[str, Callable[[Any], tuple[Any, ...]]] = {
    "orders": _order_values(),
    "attempts": _attempt_values(),
}
ENCODERS = {name: _Encoder(records) for name, records in RECORDS.items()}
_NUMBERS, _HISTORIES = _Encoder(NUMBERS), _Encoder(HISTORIES)

"""A batch as one row of the log."""

import re
from collections.abc import Callable, Iterable, Sequence
from itertools import starmap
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
_JournalRow = msgspec.defstruct("journal", ["starts_core", "start", "inputs", "outputs"], gc=False)
_MessagesRow = msgspec.defstruct(
    "messages",
    ["peer", "generation", "start", "received", "sent", "first_out", "last_out"],
    gc=False,
)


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
        changes = batch.changes
        # By table: its rows as JSON, and the raw bytes that follow them.
        parts: list[tuple[str, bytes, bytes]] = []
        for encoder, changed in zip(_IN_ORDER, _changed(changes), strict=True):
            if changed:
                records = changed if type(changed) is list else changed.values()
                parts.append((encoder.table, encoder.encode(records), b""))
        if changes.command_results:
            parts.append(("commands", _json(changes.command_results), b""))
        if numbers:
            parts.append((_NUMBERS.table, _NUMBERS.encode(numbers), b""))
        if histories:
            parts.append((_HISTORIES.table, _HISTORIES.encode(histories), b""))
        if traffic:
            parts.append(_messages(traffic))
        if batch.inputs:
            row = _JournalRow(batch.starts_core, 1, len(batch.inputs), len(batch.outputs))
            parts.append(("journal", _encode([row]), batch.inputs + batch.outputs))
        data: list[bytes] = []
        places, start = {}, 1  # SQL counts from 1.
        for table, rows, raw in parts:
            places[table] = (start, len(rows))
            data += (rows, raw)
            start += len(rows) + len(raw)
        self.places, self.data = _encode(places), b"".join(data)


class _Encoder:
    def __init__(self, records: Records) -> None:
        self.table, names = str(records.table.name), records.columns
        self._values = _OWN_VALUES.get(self.table) or attrgetter(*map(field_of, names))
        self._row = msgspec.defstruct(
            self.table, [(name, Any, None) for name in names], omit_defaults=True, gc=False
        )

    def encode(self, records: Iterable[Any]) -> bytes:
        return _json(list(starmap(self._row, map(self._values, records))))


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


def _messages(traffic: list[Traffic]) -> tuple[str, bytes, bytes]:
    raw: list[bytes] = []
    rows, start = [], 1
    for each in traffic:
        received, sent = len(each.received), len(each.sent)
        rows.append(
            _MessagesRow(
                each.peer, each.generation, start, received, sent, each.first_out, each.last_out
            )
        )
        raw += (each.received, each.sent)
        start += received + sent
    return "messages", _json(rows), b"".join(raw)


_OWN_VALUES: dict[str, Callable[[Any], tuple[Any, ...]]] = {
    "orders": _order_values(),
    "attempts": _attempt_values(),
}
ENCODERS = {name: _Encoder(records) for name, records in RECORDS.items()}
_IN_ORDER, _changed = tuple(ENCODERS.values()), attrgetter(*ENCODERS)
_NUMBERS, _HISTORIES = _Encoder(NUMBERS), _Encoder(HISTORIES)

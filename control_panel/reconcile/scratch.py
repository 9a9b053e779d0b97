"""Both records in a temporary file, sorted so that each slice's rows come together.

The sorting is SQLite's, which keeps memory flat and keeps the work off the hub's database.
"""

import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from datetime import date
from heapq import merge
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from control_panel.reconcile.dates import Calendar
from control_panel.reconcile.records import (
    BUY,
    HubFill,
    Kind,
    Line,
    Remarks,
    Stamp,
    id_key,
    slice_named,
)

MAX_STAMPS = 10_000
MAX_ROWS_OF_AN_ORDER = 100_000
_BATCH = 5000
_LINE, _FILL = ", ".join(Line._fields), ", ".join(f'"{name}"' for name in HubFill._fields)

_TABLES = f"""
PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = FILE;
CREATE TABLE lines (slice, stamp, name, ref, order_key, {_LINE});
CREATE TABLE fills (slice, order_key, {_FILL});
CREATE TABLE names (name, side, quantity, price, slice, day);
CREATE TABLE other_days (stamp, day, PRIMARY KEY (stamp, day));
"""
# A row of another date still belongs to this day if the hub heard of it on that date, as with a
# late fill, or if it revises one of this day's slices. Venues use their own ids again each day,
# so a later revision with only an ExecRefID counts unless another day's fill has that id.
_LEAVE_OUT = f"""
DELETE FROM lines WHERE stamp IN (SELECT stamp FROM other_days)
AND NOT EXISTS (SELECT 1 FROM names n JOIN other_days o ON o.day = n.day AND o.stamp = lines.stamp
                WHERE n.name = lines.name AND n.slice = coalesce(lines.slice, n.slice))
AND NOT (kind <> '{Kind.FILL}' AND EXISTS (SELECT 1 FROM fills f WHERE f.slice = lines.slice))
AND NOT (kind <> '{Kind.FILL}' AND slice IS NULL
    AND stamp IN (SELECT stamp FROM other_days WHERE day > :day)
    AND EXISTS (SELECT 1 FROM names n WHERE n.name = lines.ref)
    AND ref NOT IN (
        SELECT name FROM lines WHERE kind = '{Kind.FILL}' AND name IS NOT NULL
        AND stamp IN (SELECT stamp FROM other_days)))
"""
# Two of the hub's orders that trade with each other may share an ExecID, so the order comes first.
_PLACE = """
UPDATE lines SET slice = coalesce(
    (SELECT n.slice FROM names n WHERE n.name = lines.name AND EXISTS (
        SELECT 1 FROM fills f WHERE f.order_key = lines.order_key AND f.slice = n.slice)
        AND :shared_order_ids),
    (SELECT slice FROM fills f WHERE f.order_key = lines.order_key),
    (SELECT slice FROM names n WHERE n.name = lines.ref AND n.side = lines.side),
    (SELECT slice FROM names n WHERE n.name = lines.ref),
    (SELECT slice FROM names n WHERE (n.name, n.side, n.quantity, n.price)
        = (lines.name, lines.side, lines.quantity, lines.price)),
    (SELECT slice FROM names n WHERE n.name = lines.name AND n.side = lines.side),
    (SELECT slice FROM names n WHERE n.name = lines.name),
    '?' || coalesce(nullif(cl_ord_id, ''), order_key, ref, name))
WHERE slice IS NULL
"""
_SHARED_ORDER_IDS = """
SELECT EXISTS (SELECT 1 FROM fills WHERE order_key IS NOT NULL
               GROUP BY order_key HAVING min(slice) <> max(slice))
"""
# A revision that gives no order goes where the row that it names went, which may be a correction.
_FOLLOW = """
UPDATE lines SET slice = named.slice FROM lines named
WHERE lines.ref IS NOT NULL AND lines.slice = '?' || lines.ref AND named.name = lines.ref
  AND named.slice <> lines.slice
"""
_MAX_CHAIN = 10


class Scratch:
    def __init__(self, remarks: Remarks) -> None:
        self._remarks = remarks
        self._db = sqlite3.connect("")  # With no name, it is on disk and goes when it is closed.
        self._db.executescript(_TABLES)
        self.stamps: dict[Stamp, int] = {}

    def close(self) -> None:
        self._db.close()

    def add_lines(self, lines: Iterable[tuple[Line, Stamp | None]]) -> None:
        marks = ", ".join("?" * (5 + len(Line._fields)))
        self._db.executemany(f"INSERT INTO lines VALUES ({marks})", self._rows(lines))
        if self._remarks.signed:
            self._db.execute(f"UPDATE lines SET side = '{BUY}' WHERE side = '' AND kind = 'fill'")
            self._remarks.notes.append("A negative quantity is read as a sale.")

    def _rows(self, lines: Iterable[tuple[Line, Stamp | None]]) -> Iterator[tuple[Any, ...]]:
        for line, stamp in lines:
            number = stamp and self.stamps.setdefault(stamp, len(self.stamps))
            if len(self.stamps) > MAX_STAMPS:
                raise self._remarks.refusal(f"it has more than {MAX_STAMPS:,} different dates")
            if line.kind == Kind.OTHER:
                self._remarks.counts["Acknowledgements and other reports of no fill"] += 1
                continue
            named = slice_named(line.cl_ord_id) if line.cl_ord_id else None
            if not named and line.order_id and (named := slice_named(line.order_id)):
                line = line._replace(cl_ord_id=line.order_id, order_id="")
            if named and named[1] and not line.side:
                line = line._replace(side=named[1])
            ids = (line.exec_id, line.ref_exec_id, line.order_id)
            keys = [id_key(each) or None for each in ids]
            yield named and named[0], number, *keys, line.number, str(line.kind), *line[2:]

    def add_fills(self, rows: Iterable[Any], calendar: Calendar) -> None:
        """Each row is a slice's id, the fill's time and revisions, and then a `HubFill`."""
        marks, rows = ", ".join("?" * (2 + len(HubFill._fields))), iter(rows)
        while batch := list(islice(rows, _BATCH)):
            fills, names = [], []
            for name, at_us, revisions, *values in batch:
                changes = [(each["exec_id"], each["at_us"]) for each in revisions or ()]
                values[2] = "\x01".join(exec_id for exec_id, _ in changes)
                fill = HubFill(*values)
                fills.append((name, id_key(fill.order_id) or None, *fill))
                for exec_id, heard_us in ((fill.exec_id, at_us), *changes):
                    day = calendar.day_at(heard_us).toordinal()
                    names.append((id_key(exec_id), fill.side, fill.quantity, fill.price, name, day))
            self._db.executemany(f"INSERT INTO fills VALUES ({marks})", fills)
            self._db.executemany("INSERT INTO names VALUES (?, ?, ?, ?, ?, ?)", names)

    def place(self, day: date, meant: Mapping[Stamp, frozenset[date]]) -> None:
        """Leave out other days' rows, and find the slice that each of the rest is about."""
        run = self._db.execute
        run("CREATE INDEX fills_by_slice ON fills (slice)")
        others = [
            (self.stamps[stamp], each.toordinal())
            for stamp, days in meant.items()
            for each in days
            if day not in days
        ]
        unplaced = run("SELECT 1 FROM lines WHERE slice IS NULL").fetchone()
        if others or unplaced:
            run("CREATE INDEX names_by_name ON names (name, side, quantity, price)")
        if others:
            self._db.executemany("INSERT INTO other_days VALUES (?, ?)", others)
            left_out = run(_LEAVE_OUT, {"day": day.toordinal()}).rowcount
            self._remarks.counts["Rows of other days, left out"] = left_out
        if unplaced:
            run("CREATE INDEX fills_by_order ON fills (order_key, slice)")
            run(_PLACE, {"shared_order_ids": run(_SHARED_ORDER_IDS).fetchone()[0]})
            if run("SELECT 1 FROM lines WHERE slice = '?' || ref").fetchone():
                run("CREATE INDEX lines_by_name ON lines (name)")
                for _ in range(_MAX_CHAIN):
                    if not run(_FOLLOW).rowcount:
                        break

    def sample(self, size: int) -> list[tuple[str, Line]]:
        """The file's first fills, each with its slice."""
        query = f"SELECT slice, {_LINE} FROM lines WHERE kind = '{Kind.FILL}' LIMIT ?"
        return [(row[0], Line(*row[1:])) for row in self._db.execute(query, (size,))]

    def slices(self) -> Iterator[tuple[str, list[Line], list[HubFill]]]:
        lines = self._db.execute(f"SELECT slice, {_LINE} FROM lines ORDER BY slice, rowid")
        fills = self._db.execute(f"SELECT slice, {_FILL} FROM fills ORDER BY slice, rowid")
        both = merge(
            ((row[0], Line._make(row[1:])) for row in lines),
            ((row[0], HubFill._make(row[1:])) for row in fills),
            key=itemgetter(0),
        )
        for name, group in groupby(both, itemgetter(0)):
            rows = [row for _, row in islice(group, MAX_ROWS_OF_AN_ORDER + 1)]
            if len(rows) > MAX_ROWS_OF_AN_ORDER:
                raise self._remarks.refusal(
                    f"over {MAX_ROWS_OF_AN_ORDER:,} rows name one order: is that column an id?"
                )
            theirs = [row for row in rows if isinstance(row, Line)]
            yield name, theirs, [row for row in rows if isinstance(row, HubFill)]

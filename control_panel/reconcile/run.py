"""A reconciliation from start to end: read the file, compare it, and keep the result."""

import hashlib
import os
import sqlite3
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from datetime import date
from typing import BinaryIO

from sqlalchemy import Engine, insert

from control_panel.audit import record
from control_panel.queries.current_config import CurrentConfig
from control_panel.queries.reading import Record
from control_panel.queries.report_day import check_venue, day_to_report
from control_panel.reconcile import hub_fills
from control_panel.reconcile.dates import Calendar, settle_days
from control_panel.reconcile.fix_file import START, fix_lines
from control_panel.reconcile.matching import COUNTED, Matcher, difference
from control_panel.reconcile.records import Difference, Kind, Line, Remarks, Stamp, printable
from control_panel.reconcile.scratch import Scratch
from control_panel.reconcile.sheet_file import sheet_lines
from control_panel.reconcile.trades import Trade
from sor_hub.config.sheets.delimited import head_of
from sor_hub.config.sheets.workbook import is_workbook
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.ids import split_id
from sor_hub.model.numbers import EXACT, ZERO
from sor_hub.store.tables.reconciliation import differences, reconciliations

MAX_BYTES = 512 * 2**20
MAX_KEPT = 10_000  # differences of one run; the rest are only counted
_SAMPLE = 200
_MAX_LOOK_UPS = 1000


def reconcile(
    engine: Engine,
    current: CurrentConfig,
    venue: str,
    file: BinaryIO,
    *,
    name: str,
    author: str,
    day: date | None = None,
    sheet: str | None = None,
) -> int:
    """The id of the run. Raises HubError, and keeps nothing, if it cannot compare."""
    in_force, remarks = current.get(), Remarks(printable(name))
    config, calendar = in_force.config, Calendar(in_force.config)
    check_venue(engine, config, venue)
    if file.seek(0, os.SEEK_END) > MAX_BYTES:
        raise remarks.refusal(f"it is over the limit of {MAX_BYTES // 2**20} MiB")
    day = day and day_to_report(engine, current, day)
    try:
        with closing(Scratch(remarks)) as scratch:
            scratch.add_lines(_lines(file, sheet, config, venue, calendar, remarks))
            meant: dict[Stamp, frozenset[date]] = {}
            if scratch.stamps:
                day, meant = settle_days(scratch.stamps, day, remarks)
            elif day is None:
                remarks.notes.append("The file has no dates, and is taken to be today's.")
            day = day_to_report(engine, current, day)
            day_was_open = day >= in_force.today()
            scratch.add_fills(hub_fills.fills_of_day(engine, venue, day), calendar)
            scratch.place(day, meant)
            _refuse_if_anothers(engine, scratch, venue, day, remarks)
            result = _Result(engine, venue, day, calendar, remarks)
            result.compare(scratch, Matcher(config, remarks.counts))
    except sqlite3.OperationalError as error:
        raise HubError(f"cannot sort the file in the temporary folder: {error}") from error
    file.seek(0)
    digest = hashlib.file_digest(file, "sha256").hexdigest()  # type: ignore[call-overload]
    return result.keep({"author": author, "sha256": digest, "day_was_open": day_was_open})


def _lines(
    file: BinaryIO,
    sheet: str | None,
    config: Config,
    venue: str,
    calendar: Calendar,
    remarks: Remarks,
) -> Iterator[tuple[Line, Stamp | None]]:
    file.seek(0)
    if not is_workbook(file.read(8)) and START.search(head_of(file, remarks.source)):
        return fix_lines(file, config, venue, calendar, remarks)
    mapping = config.venues[venue].file_columns if venue in config.venues else {}
    return sheet_lines(file, sheet, mapping, calendar, remarks)


def _refuse_if_anothers(
    engine: Engine, scratch: Scratch, venue: str, day: date, remarks: Remarks
) -> None:
    sample = scratch.sample(_SAMPLE)
    homes = hub_fills.homes(engine, sample)
    if homes and (venue, day) not in homes:
        (other, other_day), count = homes.most_common(1)[0]
        # The rows of a file that is dated this day may be late fills of the day before's orders.
        if count * 2 > len(sample) and (other != venue or not scratch.stamps):
            raise remarks.refusal(
                f"it is another {'day' if other == venue else 'venue'}'s: the hub has its orders "
                f"at {other} on {other_day}, and not at {venue} on {day}"
            )
    if not sample and not hub_fills.has_orders(engine, day):
        raise remarks.refusal(f"it has no fills, and the hub has no orders for {day}")


class _Result:
    def __init__(
        self, engine: Engine, venue: str, day: date, calendar: Calendar, remarks: Remarks
    ) -> None:
        self._engine, self._venue, self._day = engine, venue, day
        self._calendar, self._remarks = calendar, remarks
        self._counts = Counter(dict.fromkeys(("agreed", "only_venue", "only_hub", "differs"), 0))
        self._kept: list[Difference] = []
        self._shares = self._money = ZERO

    def compare(self, scratch: Scratch, matcher: Matcher) -> None:
        look_ups = 0
        for name, lines, fills in scratch.slices():
            # Busts are looked up however many there are, since one that is missed shows nowhere.
            if not fills and (look_ups < _MAX_LOOK_UPS or any(r.kind == Kind.BUST for r in lines)):
                look_ups += 1
                lines = self._without_earlier_days(name, lines)
            for each in matcher.compare(lines, fills):
                self._add(name, each)
        self._counts["agreed"] += matcher.agreed

    def _without_earlier_days(self, name: str, lines: list[Line]) -> list[Line]:
        """The hub keeps a late fill or a revision under the day of its order."""
        names = [line.ref_exec_id or line.exec_id for line in lines]
        order = split_id(name, "S")
        earlier = {
            fill["exec_id"]: fill
            for fill in hub_fills.fills_named(self._engine, names)
            if fill["venue"] == self._venue and fill["day"] < self._day
            if order is None or order[0] == fill["attempt_id"]
        }
        left = []
        for exec_id, line in zip(names, lines, strict=True):
            fill = earlier.get(exec_id)
            if fill and line.kind == Kind.BUST and fill["state"] in COUNTED and len(lines) == 1:
                what = f"The venue has busted a fill of {fill['day']}, which the hub still counts"
                terms = line._replace(quantity=fill["quantity"], price=fill["price"])
                missed = difference(Trade(terms, []), None, what, whole=True)
                self._add(name, missed._replace(kind="differs", order_id=fill["attempt_id"]))
            elif fill and self._is_heard_today(line, fill):
                self._remarks.counts["Rows that agree with an earlier day's orders"] += 1
            else:
                left.append(line)
        return left

    def _is_heard_today(self, line: Line, fill: Record) -> bool:
        days = [self._calendar.day_at(each["at_us"]) for each in fill["revisions"]]
        if line.kind == Kind.FILL:
            days = [self._calendar.day_of(fill["at"])]
        same = (line.quantity, line.price) == (fill["quantity"], fill["price"])
        is_trade = line.kind in (Kind.FILL, Kind.CORRECTION)
        return self._day in days and same and is_trade and fill["state"] in COUNTED

    def _add(self, name: str, found: Difference) -> None:
        self._counts[found.kind] += 1
        self._shares += found.shares
        self._money = EXACT.add(self._money, found.money)
        if len(self._kept) < MAX_KEPT:
            order = split_id(name, "S")
            self._kept.append(found._replace(order_id=found.order_id or (order and order[0])))
        else:
            self._remarks.counts[f"Differences after the first {MAX_KEPT:,}, not listed"] += 1

    def keep(self, run: Record) -> int:
        run |= {
            "venue": self._venue,
            "day": self._day,
            "file_name": self._remarks.source,
            "shares": self._shares,
            "money": self._money,
            "notes": [printable(note) for note in self._remarks.all()],
            **self._counts,
        }
        with self._engine.begin() as connection:
            added = insert(reconciliations).values(run).returning(reconciliations.c.id)
            run_id: int = connection.execute(added).scalar_one()
            rows = [
                {
                    key: printable(v) if isinstance(v, str) else v
                    for key, v in each._asdict().items()
                }
                | {"run": run_id, "number": number}
                for number, each in enumerate(self._kept, 1)
            ]
            if rows:
                connection.execute(insert(differences), rows)
            detail = f"{self._day}, {run['file_name']}: {'differs' if rows else 'agrees'}"
            record(connection, run["author"], "venue.reconcile", self._venue, detail)
        return run_id

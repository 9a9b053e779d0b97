"""Pages of messages, at a cost that does not grow with the tables.

A scan reads rows from the newest back, until it has a page or has used its allowance, and its
cursor says where to go on. A search for an identifier or a sequence number first gives what is in
the rows where that should be. Its later pages scan all the other rows, so nothing is missed.
"""

from collections.abc import Container, Iterable
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from itertools import groupby

from sqlalchemy import Connection

from control_panel.errors import NotFound
from control_panel.queries.messages import rows
from control_panel.queries.messages.selection import Selection
from control_panel.queries.search import Search, search_orders
from control_panel.queries.stored_messages import (
    Message,
    Place,
    Row,
    secrets_of,
    split_messages,
    turn_of,
    without_secrets,
)
from control_panel.queries.story import read_story
from sor_hub.model.config import Config
from sor_hub.model.errors import HubError
from sor_hub.model.times import to_datetime, to_us
from sor_hub.model.wire import VENUE_PEER

MAX_SCAN_BYTES = 32 * 2**20
MAX_SCAN_ROWS = 20_000
MAX_SCAN_DAYS = 40
MAX_DAYS_BY_NUMBER = 10
MAX_ORDERS_BY_IDENTIFIER = 5
_GLANCE = (2**17, 200)  # The bytes and rows of a scan that costs next to nothing.
_FIRST_STEP = (2**16, 64)  # Each step of a scan may read four times as much as the one before.
_LARGEST_STEP = (2**22, 4096)
_TICK = timedelta(microseconds=1)
_EVER = (datetime(1970, 1, 1, tzinfo=UTC), datetime(9001, 1, 1, tzinfo=UTC))
# A cursor's first letter: within the likely rows, in the scan of the others, or in a plain scan.
_LIKELY, _OTHERS, _ALL = "l", "o", "a"


@dataclass(frozen=True)
class Found:
    messages: list[Message]  # Newest first.
    next: str | None = None
    # If the page is short because the scan has used its allowance, how far back it got.
    searched_to: datetime | None = None


class Browser:
    def __init__(self, connection: Connection, config: Config, selection: Selection) -> None:
        self._connection = connection
        self._selection = selection
        self._secrets = secrets_of(config)
        self._peers = _peers_named(rows.known_peers(connection, config), selection.session)
        until = selection.until and selection.until - _TICK
        self._span = (selection.since or _EVER[0], until or _EVER[1])
        self._days = rows.stored_days(connection, *self._span)

    def page(self, cursor: str | None, limit: int) -> Found:
        phase, before = _read_cursor(cursor) if cursor else (_LIKELY, None)
        likely = set() if phase == _ALL else self._likely_rows()
        if phase == _OTHERS or not likely:
            return self._scan(_OTHERS if likely else _ALL, before, limit, likely)
        if before is None:
            # Where little is stored, one page can have all there is, in order.
            glance = self._scan(_ALL, None, limit, (), _GLANCE)
            if glance.next is None:
                return glance
        found = self._matches(likely, before)
        if len(found) > limit:
            return Found(found[:limit], f"{_LIKELY}{found[limit - 1].place}")
        return Found(found, _OTHERS) if found else self._scan(_OTHERS, None, limit, likely)

    def _likely_rows(self) -> set[Row]:
        selection, found = self._selection, set()
        if selection.number is not None:
            for day in self._days[:MAX_DAYS_BY_NUMBER]:
                found |= rows.rows_by_number(
                    self._connection,
                    self._peers,
                    day,
                    self._span,
                    selection.direction,
                    selection.number,
                )
        elif selection.identifier:
            found = self._rows_of_orders(selection.identifier)
        return {row for row in found if self._span[0] <= row.at <= self._span[1]}

    def _rows_of_orders(self, identifier: str) -> set[Row]:
        search = Search(identifier=identifier, until=self._selection.until)
        found: set[Row] = set()
        for order in search_orders(self._connection, search, None, MAX_ORDERS_BY_IDENTIFIER).items:
            story = read_story(self._connection, order["id"])
            moments = {((story["pair"], each["peer"]), each["at"]) for each in story["messages"]}
            found |= rows.rows_at(
                self._connection, story["day"], [m for m in moments if m[0] in self._peers]
            )
        return found

    def _scan(
        self,
        phase: str,
        before: Place | None,
        limit: int,
        skipped: Container[Row],
        allowance: tuple[int, int] | None = None,
    ) -> Found:
        bytes_left, rows_left = allowance or (MAX_SCAN_BYTES, MAX_SCAN_ROWS)
        step_bytes, step_rows = _FIRST_STEP
        found: list[Message] = []
        days = [day for day in self._days if before is None or day.toordinal() <= before.day]
        for day in days[:MAX_SCAN_DAYS]:
            low, high = self._span
            if before is not None and before.day == day.toordinal():
                high = min(high, to_datetime(before.at_us))
            while True:
                count = min(step_rows, rows_left)
                sized = rows.newest_rows(self._connection, self._peers, day, (low, high), count)
                taken, size = _whole_batches(sized, min(step_bytes, bytes_left))
                found += self._matches([row for row in taken if row not in skipped], before)
                if len(found) > limit:
                    return Found(found[:limit], f"{phase}{found[limit - 1].place}")
                bytes_left, rows_left = max(bytes_left - size, 0), max(rows_left - len(taken), 1)
                if len(taken) == len(sized) < count:
                    break
                high = taken[-1].at - _TICK
                if bytes_left == 0 or rows_left == 1:
                    return Found(found, f"{phase}{_end_of(day, high)}", taken[-1].at)
                step_bytes = min(4 * step_bytes, _LARGEST_STEP[0])
                step_rows = min(4 * step_rows, _LARGEST_STEP[1])
        if len(days) > MAX_SCAN_DAYS:
            return Found(found, f"{phase}{_end_of(days[MAX_SCAN_DAYS], _EVER[1])}")
        return Found(found)

    def _matches(self, wanted: Iterable[Row], before: Place | None) -> list[Message]:
        selection, found = self._selection, []
        for row, way, batch in rows.read_batches(self._connection, wanted, selection.direction):
            if not selection.may_be_in(batch):
                continue
            turn = turn_of(row.peer, way, batch)
            for position, raw in enumerate(split_messages(batch)):
                if selection.may_be_in(raw):
                    shown = without_secrets(raw, row.peer, self._secrets)
                    message = Message(row, way, position, shown, turn)
                    if (before is None or message.place < before) and selection.matches(message):
                        found.append(message)
        return sorted(found, key=lambda message: message.place, reverse=True)


def _peers_named(peers: list[rows.Peer], name: str | None) -> list[rows.Peer]:
    """A venue's session may be named without its prefix, and any name in either letter case."""
    if name is None:
        return peers
    loose = (name.lower(), VENUE_PEER + name.lower())
    found = [each for each in peers if each[1] == name]
    if found := found or [each for each in peers if each[1].lower() in loose]:
        return found
    raise NotFound(f"there is no session called {name[:40]!r}")


def _whole_batches(sized: list[tuple[Row, int]], most_bytes: int) -> tuple[list[Row], int]:
    """The first rows, up to the batch that reaches `most_bytes`, and their size."""
    taken: list[Row] = []
    total = 0
    for _, batch in groupby(sized, lambda each: each[0].at):
        for row, size in batch:
            taken.append(row)
            total += size
        if total >= most_bytes:
            break
    return taken, total


def _end_of(day: date, at: datetime) -> Place:
    """A place after every message of that moment."""
    return Place(day.toordinal(), to_us(at), 2**31, 0, 0, "", 0)


def _read_cursor(cursor: str) -> tuple[str, Place | None]:
    try:
        place = None if cursor == _OTHERS else Place.read(cursor[1:])
        if cursor[0] in (_LIKELY, _OTHERS, _ALL) and (not place or 0 <= place.at_us < 2.3e17):
            return cursor[0], place
    except ValueError:
        pass
    raise HubError("the cursor is not one that an earlier page gave as `next`")

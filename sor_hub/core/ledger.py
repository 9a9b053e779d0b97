"""The orders that the core holds: all that are open, and today's most recently settled."""

from collections import OrderedDict
from datetime import date
from operator import attrgetter

from sor_hub.model.attempts import Attempt
from sor_hub.model.batch import cancel_id_of
from sor_hub.model.orders import Order, Reason

MAX_SETTLED = 10_000  # older ones are recalled from the database

_Index = dict[tuple[str, str], Attempt]  # by session and id


class Ledger:
    def __init__(self) -> None:
        self.open: dict[int, Attempt] = {}
        self._settled: OrderedDict[int, Attempt] = OrderedDict()
        self._by_reference: _Index = {}
        self._by_side: _Index = {}  # Crosses, by the ClOrdID of each side.
        self._by_cancel: _Index = {}
        self._oldest_day = date.max  # No settled order is from a day before this.

    def get(self, attempt_id: int) -> Attempt | None:
        return self.open.get(attempt_id) or self._settled.get(attempt_id)

    def find(self, session: str, reference: str) -> Attempt | None:
        """The latest order in memory that the session sent under this ClOrdID or CrossID."""
        return self._by_reference.get((session, reference))

    def find_named(self, session: str, name: str) -> Attempt | None:
        """As `find`, but a side's or a cancel's ClOrdID matches too.

        The latest day's order wins.
        """
        key = (session, name)
        found = self._by_reference.get(key), self._by_side.get(key), self._by_cancel.get(key)
        return max(filter(None, found), key=attrgetter("day"), default=None)

    def add(self, attempt: Attempt, *, is_open: bool, findable: bool = True) -> None:
        self.file(attempt, is_open=is_open)
        if findable and attempt.reason is not Reason.DUPLICATE_ORDER:
            for index, key in self._places(attempt.order):
                _enter(index, key, attempt)

    def file(self, attempt: Attempt, *, is_open: bool) -> None:
        if (cancel_id := cancel_id_of(attempt)) is not None:
            _enter(self._by_cancel, (attempt.order.session, cancel_id), attempt)
        if is_open:
            self.open[attempt.id] = attempt
            self._settled.pop(attempt.id, None)
        else:
            self.open.pop(attempt.id, None)
            self._settled[attempt.id] = attempt
            self._settled.move_to_end(attempt.id)
            self._oldest_day = min(self._oldest_day, attempt.day)

    def trim(self, today: date, most: int) -> list[Attempt]:
        """Forget the oldest settled orders beyond `most`, and return them.

        An earlier day's are all forgotten at once. That day may be archived, and a change to one of
        its orders could then not be stored.
        """
        gone = []
        if self._oldest_day < today:
            self._oldest_day = today
            gone = [each for each in self._settled.values() if each.day < today]
            for attempt in gone:
                del self._settled[attempt.id]
        while len(self._settled) > most:
            gone.append(self._settled.popitem(last=False)[1])
        for attempt in gone:
            self._forget(attempt)
        return gone

    def _forget(self, attempt: Attempt) -> None:
        places = self._places(attempt.order)
        if (cancel_id := cancel_id_of(attempt)) is not None:
            places.append((self._by_cancel, (attempt.order.session, cancel_id)))
        for index, key in places:
            if index.get(key) is attempt:
                del index[key]

    def _places(self, order: Order) -> list[tuple[_Index, tuple[str, str]]]:
        places = [(self._by_reference, (order.session, order.reference))]
        if order.seller is not None:
            places += [(self._by_side, (order.session, name)) for name in order.names[1:]]
        return places


def _enter(index: _Index, key: tuple[str, str], attempt: Attempt) -> None:
    known = index.get(key)
    if known is None or known.id < attempt.id:
        index[key] = attempt

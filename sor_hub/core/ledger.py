"""The attempts that the core holds: all that are open, and today's most recently settled."""

from collections import OrderedDict
from datetime import date

from sor_hub.model.attempts import Attempt
from sor_hub.model.orders import Reason

MAX_SETTLED = 10_000  # older ones are recalled from the database


class Ledger:
    def __init__(self) -> None:
        self.open: dict[int, Attempt] = {}
        self._settled: OrderedDict[int, Attempt] = OrderedDict()
        self._by_reference: dict[tuple[str, str], Attempt] = {}
        self._oldest_day = date.max  # no settled attempt is older

    def get(self, attempt_id: int) -> Attempt | None:
        return self.open.get(attempt_id) or self._settled.get(attempt_id)

    def find(self, session: str, reference: str) -> Attempt | None:
        """The latest attempt held that the session sent under this ClOrdID or CrossID."""
        return self._by_reference.get((session, reference))

    def add(self, attempt: Attempt, *, is_open: bool, findable: bool = True) -> None:
        self.file(attempt, is_open=is_open)
        if findable and attempt.reason is not Reason.DUPLICATE_ORDER:
            key = (attempt.order.session, attempt.order.reference)
            known = self._by_reference.get(key)
            if known is None or known.id < attempt.id:
                self._by_reference[key] = attempt

    def file(self, attempt: Attempt, *, is_open: bool) -> None:
        if is_open:
            self.open[attempt.id] = attempt
            self._settled.pop(attempt.id, None)
        else:
            self.open.pop(attempt.id, None)
            self._settled[attempt.id] = attempt
            self._settled.move_to_end(attempt.id)
            self._oldest_day = min(self._oldest_day, attempt.day)

    def trim(self, today: date, most: int) -> None:
        """An earlier day's go at once: that day may be archived, and could then take no change."""
        if self._oldest_day < today:
            self._oldest_day = today
            for attempt in [each for each in self._settled.values() if each.day < today]:
                self._forget(self._settled.pop(attempt.id))
        while len(self._settled) > most:
            self._forget(self._settled.popitem(last=False)[1])

    def _forget(self, attempt: Attempt) -> None:
        key = (attempt.order.session, attempt.order.reference)
        if self._by_reference.get(key) is attempt:
            del self._by_reference[key]

"""What the hub's tables say of this run of the demo."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sqlalchemy import Connection, Row, func, select

from sor_hub.store.tables.operations import venue_status
from sor_hub.store.tables.trading import attempts, fills, orders, slices

RECENT_ATTEMPTS = 200
RECENT_FILLS = 10
_EXECUTED = ~fills.c.mirror & fills.c.state.not_in(("busted", "doubted")) & (fills.c.mismatch == "")

Rows = Sequence[Row[*tuple[Any, ...]]]


@dataclass
class Progress:
    venues: Rows = ()
    attempts: Rows = ()  # newest first
    fills: Rows = ()
    outcomes: Counter[str] = field(default_factory=Counter)
    shares: dict[str, int] = field(default_factory=dict)  # by venue

    @property
    def traded(self) -> int:
        return self.outcomes["filled"] + self.outcomes["part_filled"]

    @property
    def shut_off(self) -> list[str]:
        return [row.venue for row in self.venues if row.shut_off]


def last_attempt_id(connection: Connection) -> int:
    return connection.scalar(select(func.max(attempts.c.id))) or 0


def venue_rows(connection: Connection) -> Rows:
    return connection.execute(select(venue_status).order_by(venue_status.c.venue)).all()


class Watcher:
    """Follows the orders after `after_id`, at a cost that does not grow with them."""

    def __init__(self, after_id: int) -> None:
        self._after_id = self._counted_to = after_id
        self._outcomes: Counter[str] = Counter()
        self._shares: Counter[str] = Counter()

    def look(self, connection: Connection) -> Progress:
        recent = connection.execute(self._recent_attempts()).all()
        if len(recent) == RECENT_ATTEMPTS:  # older ones have settled, and are counted once
            outcomes, shares = _totals(connection, self._counted_to, recent[-1].id)
            self._outcomes += outcomes
            self._shares += shares
            self._counted_to = recent[-1].id
        outcomes, shares = _totals(connection, self._counted_to, 2**62)
        latest_fills = (
            select(fills)
            .where(fills.c.attempt_id > self._after_id, ~fills.c.mirror)
            .order_by(fills.c.attempt_id.desc(), fills.c.number.desc())
            .limit(RECENT_FILLS)
        )
        return Progress(
            venue_rows(connection),
            recent,
            connection.execute(latest_fills).all(),
            self._outcomes + outcomes,
            self._shares + shares,
        )

    def _recent_attempts(self) -> Any:
        tried = select(slices.c.venue).where(slices.c.attempt_id == attempts.c.id)
        route = func.array(tried.order_by(slices.c.number).scalar_subquery()).label("route")
        terms = orders.c["service", "side", "quantity", "symbol", "price", "received_at"]
        state = attempts.c["id", "outcome", "reason", "filled", "finished_at"]
        return (
            select(*state, *terms, route)
            .join_from(attempts, orders, attempts.c.id == orders.c.id)
            .where(attempts.c.id > self._after_id)
            .order_by(attempts.c.id.desc())
            .limit(RECENT_ATTEMPTS)
        )


def _totals(connection: Connection, after: int, last: int) -> tuple[Counter[str], Counter[str]]:
    outcomes = (
        select(attempts.c.outcome, func.count())
        .where(attempts.c.id.between(after + 1, last))
        .group_by(attempts.c.outcome)
    )
    shares = (
        select(fills.c.venue, func.sum(fills.c.quantity))
        .where(fills.c.attempt_id.between(after + 1, last), _EXECUTED)
        .group_by(fills.c.venue)
    )
    return (
        Counter({row[0]: row[1] for row in connection.execute(outcomes)}),
        Counter({venue: int(total) for venue, total in connection.execute(shares)}),
    )

"""Where the order's life cycle and a routing policy meet.

The life cycle owns the budget, timeouts, fills and reports. It asks a policy only where the
quantity that is still open should go next.
"""

from decimal import Decimal
from typing import NamedTuple, Protocol

from sor_hub.model.attempts import Attempt, Routing
from sor_hub.model.config import Instrument
from sor_hub.model.orders import Reason
from sor_hub.routing.filters import Candidate, Sieve


class Place(NamedTuple):
    """Send this slice. The route is then asked again, if quantity is still open."""

    candidate: Candidate
    quantity: Decimal
    price: Decimal
    post_only: bool = False
    costing: dict[str, str] | None = None


class Wait(NamedTuple):
    """Ask again when a slice has ended, or at `until_us`."""

    until_us: int | None = None


class Ending(NamedTuple):
    """Send no more. The reason is reported if nothing has filled."""

    reason: Reason
    text: str


Step = Place | Wait | Ending


class Route(Protocol):
    """One order's way through the venues."""

    def next_step(self, open_quantity: Decimal, now_us: int) -> Step: ...

    def traded(self) -> None:
        """The order has ended in a trade."""


class Plan(NamedTuple):
    routing: Routing
    route: Route | Ending  # An Ending rejects the order.


class Policy(Protocol):
    def plan(self, attempt: Attempt, instrument: Instrument, sieve: Sieve, now_us: int) -> Plan: ...


def fits_budget(candidate: Candidate, attempt: Attempt, now_us: int) -> bool:
    return now_us + candidate.venue.sla_ms * 1000 <= attempt.deadline_us


OUT_OF_BUDGET = Ending(Reason.TIMEOUT, "too little of the budget is left for a venue to answer in")

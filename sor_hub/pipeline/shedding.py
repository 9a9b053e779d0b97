"""Refusing orders that have waited in the hub too long to be worked within their budget.

How long an order may have waited depends on how the hub is doing:

    calm     half its budget: the hub has only paused
    busy     a quarter
    flooded  a fortieth, so that the queue stays short and a refusal comes at once

It goes from busy to flooded by degrees, as it refuses more, so one bad moment starts no flood.
With a backlog, it also refuses an order that slow commits would leave no time for a venue.
"""

from sor_hub.model.config import Config
from sor_hub.model.events import OrderReceived

BUSY_EVENTS = 20  # waiting for the next commit
BUSY_SHARE = 0.05  # of recent orders, refused
FLOODED_SHARE = 0.4
COMMITS_AN_ORDER = 4  # two of its own, each behind one that is under way
RECENT_ORDERS = 500
RECENT_US = 1_000_000  # after this long with no refusal, it starts afresh


class Shedder:
    def __init__(self) -> None:
        self._share = 0.0
        self._refused_us = 0

    def refuses(
        self,
        event: OrderReceived,
        config: Config,
        now_us: int,
        backlog: int,
        commit_us: int,
        began_us: int,
    ) -> bool:
        """`commit_us` is the last commit's time. `began_us` is 0 unless another is under way."""
        session = config.sessions.get(event.order.session)
        if session is None:
            return False
        budget_us = session.budget_ms.micros_for(event.order)
        share = self._share if now_us - self._refused_us < RECENT_US else 0.0
        longest_us = budget_us / 2
        if backlog > BUSY_EVENTS or share > BUSY_SHARE:
            longest_us = budget_us / 4 * (1 - 0.9 * min(share / FLOODED_SHARE, 1))
        if backlog > BUSY_EVENTS:
            if share and began_us:
                # While a commit stalls the loop is free, so a whole flood would seem prompt.
                # Nothing says when it will end, so it is taken to be half done.
                commit_us = max(commit_us, 2 * (now_us - began_us))
            longest_us = min(longest_us, budget_us * 0.8 - COMMITS_AN_ORDER * commit_us)
        refused = now_us - event.at_us > longest_us
        self._share = share + (refused - share) / RECENT_ORDERS
        if refused:
            self._refused_us = now_us
        return refused

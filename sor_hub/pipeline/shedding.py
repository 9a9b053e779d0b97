"""Rejecting orders that have waited in the hub too long to be worked within their budget.

How long an order may have waited depends on how the hub is doing:

    calm     half its budget: the hub has only paused
    busy     a quarter
    flooded  a fortieth, so that the queue stays short and a reject comes at once

It goes from busy to flooded by degrees, as it rejects more, so one bad moment starts no flood.
With a backlog, it also rejects an order that slow commits would leave no time for a venue.
"""

from sor_hub.model.config import Config
from sor_hub.model.events import OrderReceived

BUSY_EVENTS = 20  # The hub is busy when more events than this wait for the next commit.
BUSY_SHARE = 0.05  # It is also busy when it has rejected more than this share of recent orders.
FLOODED_SHARE = 0.4
# An order needs two commits of its own, and each may wait for one that is under way.
COMMITS_AN_ORDER = 4
RECENT_ORDERS = 500
RECENT_US = 1_000_000  # After this long with no reject, the share starts again from zero.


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
        """Whether to reject the order.

        `commit_us` is how long the last commit took. `began_us` is when the one under way began, or
        0 if there is none.
        """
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
                # While a commit stalls the loop is idle, so every order in a flood would seem to be
                # on time. Nothing says when the commit will end, so assume that it is half done.
                commit_us = max(commit_us, 2 * (now_us - began_us))
            longest_us = min(longest_us, budget_us * 0.8 - COMMITS_AN_ORDER * commit_us)
        refused = now_us - event.at_us > longest_us
        self._share = share + (refused - share) / RECENT_ORDERS
        if refused:
            self._refused_us = now_us
        return refused

"""Refusing orders that have waited in the hub too long to be worked within their budget."""

from sor_hub.model.config import Config
from sor_hub.model.events import OrderReceived

BUSY_EVENTS = 20  # waiting for the next commit


def should_shed(
    event: OrderReceived, config: Config, now_us: int, backlog: int, commit_us: int
) -> bool:
    """A busy hub sheds sooner, which keeps its queue short. An idle one has only paused.

    `commit_us` is how long commits are taking: the order will wait for up to four.
    """
    session = config.sessions.get(event.order.session)
    if session is None:
        return False
    budget_ms = session.budget_ms.cross if event.order.seller else session.budget_ms.single
    waited_us = now_us - event.at_us
    if backlog > BUSY_EVENTS:
        return (waited_us + commit_us) * 5 > budget_ms * 1000
    return waited_us * 2 > budget_ms * 1000

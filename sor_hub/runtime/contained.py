"""Guards for work that orders do not depend on, so that its faults cannot stop the hub."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager

import structlog

RESTART_S = 10

log = structlog.get_logger()


@contextmanager
def contained(doing: str) -> Iterator[None]:
    try:
        yield
    except Exception:
        log.exception("fault", doing=doing)


async def kept_going(doing: str, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        with contained(doing):
            await chore()
        await asyncio.sleep(RESTART_S)

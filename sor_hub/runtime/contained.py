"""Guards for work that orders do not depend on, so that its faults cannot stop the hub."""

import asyncio
from collections.abc import Awaitable, Callable

import structlog

RESTART_S = 10

log = structlog.get_logger()


class contained:
    """Logs a fault in its block, and carries on. A generator would cost each commit more."""

    def __init__(self, doing: str) -> None:
        self._doing = doing

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> bool:
        if not isinstance(error, Exception):
            return False
        log.error("fault", doing=self._doing, exc_info=error)
        return True


async def kept_going(doing: str, chore: Callable[[], Awaitable[None]]) -> None:
    while True:
        with contained(doing):
            await chore()
        await asyncio.sleep(RESTART_S)

"""What the panel's process does between requests: it marks passed alerts and counts minutes."""

import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import structlog
from sqlalchemy import Engine

from control_panel.minutes import MinuteKeeper
from control_panel.passed_alerts import mark_passed_alerts
from sor_hub.store.database import first_line

ALERTS_EVERY_S, MINUTES_EVERY_S = 1.0, 15.0
# Each job rests this many times as long as it has worked, which leaves the database to the hub.
_REST = 9
_MAX_REST_S = 30.0

log = structlog.get_logger()


@contextmanager
def upkeep(engine: Engine) -> Iterator[None]:
    stopping = threading.Event()
    jobs = {
        "marking alerts": (lambda: [mark_passed_alerts(engine)], ALERTS_EVERY_S),
        "counting minutes": (MinuteKeeper(engine).steps, MINUTES_EVERY_S),
    }
    for name, job in jobs.items():
        threading.Thread(target=_repeat, args=(name, *job, stopping), daemon=True).start()
    try:
        yield
    finally:
        stopping.set()


def _repeat(
    name: str, steps: Callable[[], Iterable[object]], every_s: float, stopping: threading.Event
) -> None:
    failing = False
    while not stopping.is_set():
        try:
            began = time.monotonic()
            for _ in steps():
                if stopping.wait(min(_MAX_REST_S, _REST * (time.monotonic() - began))):
                    return
                began = time.monotonic()
            failing = False
        except Exception as error:
            if not (failing or stopping.is_set()):
                log.warning("the panel will try again", job=name, cause=first_line(error))
            failing = True
        stopping.wait(every_s)

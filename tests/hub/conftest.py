import threading

import pytest

from tests.support.fix_peer import Venue
from tests.support.waiting import wait_until


@pytest.fixture
def alpha():
    with Venue("ALPHA") as venue:
        yield venue


@pytest.fixture
def bravo():
    with Venue("BRAVO", "FIX.4.2") as venue:
        yield venue


class Flow:
    """Sends one order after another, on a thread, until the block ends."""

    def __init__(self, engine):
        self.engine, self.finals = engine, []
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, *_):
        alive = self._thread.is_alive()
        self._done.set()
        self._thread.join()
        assert alive, "an order got no final report"

    def wait_for_more(self, count=3):
        wanted = len(self.finals) + count
        wait_until(lambda: len(self.finals) >= wanted, "more final reports")

    def _run(self):
        while not self._done.wait(0.02):
            self.finals.append(self.engine.final(self.engine.order()))


@pytest.fixture
def flow():
    return Flow

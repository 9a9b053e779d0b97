"""The watchdog's own process, a child of the hub that it watches.

Standard input brings a line with the term's epoch and partitions, and then a byte for each beat of
the hub's loop. The hub is ended only when both of these hold:

- Its loop has been silent for as long as a lease lasts. One that runs steps down by itself.
- Another instance holds the lease. Expiry is not enough, since a holder that nobody has evicted
  can still renew, and would have nobody to make way for.

Epochs only rise, so the term is then over for good. The hub kills this process before it tries for
another, so the proof cannot go stale, however long this process is held up before it acts.

It imports nothing large until the hub falls silent, so that it costs little memory.
"""

import ctypes
import os
import select
import signal
import sys
import threading
import time

# The kernel's default for this signal is to ignore it. The hub answers it by printing its stack.
SHOW_STACK = signal.SIGURG
_SUSPECT_S = 1.5  # early enough to be connected to the database by the time that the lease expires
_IDLE_TICK_S = 0.25
_ASKING_TICK_S = 0.02
_RETRY_S = 0.25
_LAST_WORDS_S = 0.1
_PR_SET_PDEATHSIG = 1


class _Silence:
    """For how long the hub has not beaten, while this process was running to hear it."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def listen(self, wait_s: float) -> None:
        began_s = time.monotonic()
        if not select.select([0], [], [], wait_s)[0]:
            # A long wait means that the whole machine paused. The hub may have woken as well, and
            # should have its chance to step down.
            self.seconds += min(time.monotonic() - began_s, wait_s + _IDLE_TICK_S)
        elif os.read(0, 65536):
            self.seconds = 0.0
        else:
            sys.exit()


def main(hub: int, data_dir: str, term: list[str]) -> None:
    # A service manager may signal every process to stop. The hub can freeze while it drains, and
    # dismisses this process itself when it has finished.
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)
    if sys.platform == "linux":
        # This process then dies with the hub even if it is itself stopped, and so before the hub's
        # process id can go to another program.
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL))
    if os.getppid() != hub or not (term := term or sys.stdin.readline().split()):
        return
    epoch, *partitions = map(int, term)
    silence = _Silence()
    while silence.seconds < _SUSPECT_S:
        silence.listen(_IDLE_TICK_S)
    if rival := _await_rival(silence, epoch, partitions, data_dir):
        _end(hub, rival)
    else:
        # The hub woke. Starting afresh frees what was loaded, and needs no help from the hub, which
        # may already have frozen again.
        os.execv(sys.executable, [*command(hub, data_dir), *term])


def command(hub: int, data_dir: str) -> list[str]:
    return [sys.executable, "-P", "-m", __spec__.name, str(hub), data_dir]


def _await_rival(silence: _Silence, epoch: int, partitions: list[int], data_dir: str) -> str | None:
    """The instance that has taken over from the silent hub, or None once the hub beats again."""
    began_s = time.monotonic()
    from pathlib import Path

    import psycopg

    from sor_hub.monitoring.logs import configure_logging
    from sor_hub.store.database import connect
    from sor_hub.store.lease import LEASE_S, successor

    configure_logging(Path(data_dir))
    # The loading counts as silence, but by itself it never makes up a lease's worth.
    silence.seconds = min(silence.seconds + time.monotonic() - began_s, LEASE_S - _IDLE_TICK_S)
    while silence.seconds:
        try:
            with connect(os.environ["SOR_DATABASE_URL"]) as connection:
                while silence.seconds:
                    is_due = silence.seconds >= LEASE_S
                    rival = successor(connection, partitions, epoch) if is_due else None
                    # A rival that is there takes over at once, so later questions can be rarer.
                    is_late = silence.seconds > 2 * LEASE_S
                    silence.listen(0 if rival else _RETRY_S if is_late else _ASKING_TICK_S)
                    if rival and silence.seconds:
                        return rival
        except psycopg.Error:  # Without the database, nothing is proved.
            silence.listen(_RETRY_S)
    return None


def _end(hub: int, rival: str) -> None:
    def tell() -> None:
        import logging

        import structlog

        structlog.get_logger().error("ending a frozen hub", pid=hub, taken_over_by=rival)
        logging.shutdown()
        time.sleep(_ASKING_TICK_S / 2)  # for the hub to print its stack

    if os.getppid() == hub:
        os.kill(hub, SHOW_STACK)
    # A log that takes no writes may be the very thing that froze the hub.
    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    teller.join(_LAST_WORDS_S)
    if os.getppid() == hub:
        os.kill(hub, signal.SIGKILL)


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2], sys.argv[3:])

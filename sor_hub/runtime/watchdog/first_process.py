"""A container's first process, which no process inside the container can kill.

A hub that finds itself there carries on in a child, within its watchdog's reach. The first process
stays to pass signals on, to reap orphans, and to exit as the hub does.
"""

import os
import signal
import sys

_PASSED_ON = {signal.SIGTERM, signal.SIGINT}  # The first process ignores those it does not handle.
_AWAITED = {*_PASSED_ON, signal.SIGCHLD}


def leave_first_process() -> None:
    """Call it before any thread starts, or any lock is taken."""
    if os.getpid() != 1:
        return
    # Blocked signals wait, also across `exec`, so none is lost while the two processes part.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _AWAITED)
    if hub := os.fork():
        # A new interpreter frees all that the hub had imported.
        os.execv(sys.executable, [sys.executable, "-P", "-m", __name__, str(hub)])
    signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _stand_in_for(hub: int) -> int:
    while True:
        if (number := signal.sigwait(_AWAITED)) in _PASSED_ON:
            os.kill(hub, number)
        while (ended := os.waitpid(-1, os.WNOHANG))[0]:
            if ended[0] == hub:
                code = os.waitstatus_to_exitcode(ended[1])
                return code if code >= 0 else 128 - code  # as a shell reports a signal


if __name__ == "__main__":
    sys.exit(_stand_in_for(int(sys.argv[1])))

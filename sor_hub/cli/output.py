"""Standard output that can no longer be written, as after `| head` or on a full disk."""

import os
import sys


def drop_output() -> None:
    """Send the rest of the output nowhere, so that Python does not fail again as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_if_possible(line: str) -> None:
    """Print a line if that is possible, so that a closed pipe cannot change the exit status."""
    try:
        print(line, flush=True)
    except OSError:
        drop_output()

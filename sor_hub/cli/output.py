"""Standard output that can no longer be written, as after `| head` or on a full disk."""

import os
import sys


def drop_output() -> None:
    """Otherwise Python would try to write what is left once more as it exits."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def say_if_possible(line: str) -> None:
    """For a command whose exit status must tell what it did, whether or not anyone reads."""
    try:
        print(line, flush=True)
    except OSError:
        drop_output()

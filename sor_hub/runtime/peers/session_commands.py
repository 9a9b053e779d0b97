"""Operators' commands for FIX sessions."""

from collections.abc import Callable

from sor_hub.fix.session.link import Link
from sor_hub.model.operations import Command
from sor_hub.model.wire import MAX_SEQUENCE_NUMBER


def administer(
    link: Link | None, command: Command, log_out: Callable[[Link, str], None]
) -> tuple[bool, str]:
    """Carry the command out. Returns whether it was applied, and the result in words."""
    name = command.target
    if link is None:
        return False, f"there is no FIX session called {name}"
    match command.action:
        case "enable":
            link.set_enabled(True)
            return True, f"{name} may log on"
        case "disable":
            link.set_enabled(False)
            log_out(link, "disabled by an operator")
            return True, f"{_logged_out(link)}, and may not log on"
        case "logout":
            log_out(link, "logged out by an operator")
            return True, _logged_out(link)
        case "reset":
            return _set_sequence(link, 1, 1)
        case "set_sequence":
            return _set_sequence(link, command.next_in, command.next_out)
    return False, f"there is no session action called {command.action}"


def _logged_out(link: Link) -> str:
    waits = link.logged_on and link.spec.initiator
    return f"{link.peer} {'logs out once its slices have ended' if waits else 'is logged out'}"


def _set_sequence(link: Link, next_in: int | None, next_out: int | None) -> tuple[bool, str]:
    numbers = [number for number in (next_in, next_out) if number is not None]
    if not numbers or not all(1 <= number <= MAX_SEQUENCE_NUMBER for number in numbers):
        return False, f"give the next number in, out or both, from 1 to {MAX_SEQUENCE_NUMBER}"
    if link.logged_on:
        return False, f"{link.peer} is logged on: disable it first"
    link.detach("an operator has set its sequence numbers")
    resumes = ", and it connects again" if link.out_of_step else ""
    link.set_sequence(next_in, next_out)
    said = (f"next {way} is {n}" for way, n in (("in", next_in), ("out", next_out)) if n)
    return True, f"{link.peer}: {', '.join(said)}{resumes}"

"""What operations are told of a mismatch of sequence numbers, with the command that mends it."""

import shlex

from sor_hub.clock import now_us
from sor_hub.fix.session.actions import Mismatched
from sor_hub.fix.session.mismatch import Mismatch
from sor_hub.model.events import AlertRaised
from sor_hub.model.operations import AlertKind


def venue_alert(name: str, peer: str, pair: int, found: Mismatched) -> AlertRaised:
    mismatch, next_in, next_out = found
    lines = [
        f"The hub has stopped connecting to {name}: {mismatch.why}.",
        f"The hub expected {next_in}, and its own next number was {next_out}. "
        "Reports may be waiting at the venue. To connect again:",
        f"{_command(peer, mismatch)} --pair {pair}",
    ]
    if mismatch.next_in:
        lines.append(
            f"The hub then asks for the venue's messages from {mismatch.next_in}. "
            "It sends none of its own old ones again."
        )
    if mismatch.disputes_ours and not mismatch.next_out:
        lines.append("N is the number that the venue expects next: ask its desk.")
    lines.append("Then compare the day's trades with the venue.")
    subject = f"{name} is stopped: its sequence numbers do not match"
    return AlertRaised(now_us(), AlertKind.SEQUENCE_NUMBERS, subject, "\n".join(lines))


def engine_alert(name: str, found: Mismatched) -> AlertRaised:
    mismatch, next_in, next_out = found
    body = (
        f"The hub logged {name} out: {mismatch.why}.\n"
        f"The hub expected {next_in}, and its own next number was {next_out}.\n"
        "Have it log on with ResetSeqNumFlag (141=Y): it then gets the reports that it missed. "
        "If it cannot, agree the number that it sends next (IN) and the one that it expects (OUT), "
        f"and run:\nsor-hub session set-sequence {shlex.quote(name)} --next-in IN --next-out OUT "
        '--reason "numbers agreed"'
    )
    subject = f"Session {name}'s sequence numbers do not match"
    return AlertRaised(now_us(), AlertKind.SEQUENCE_NUMBERS, subject, body)


def _command(peer: str, mismatch: Mismatch) -> str:
    flags = f" --next-in {mismatch.next_in}" if mismatch.next_in else ""
    flags += f" --next-out {mismatch.next_out or 'N'}" if mismatch.disputes_ours else ""
    return f'sor-hub session set-sequence {shlex.quote(peer)}{flags} --reason "sequence mismatch"'

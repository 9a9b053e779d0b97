"""Counts what a run came across, to show that the seeds reach the rare paths."""

from collections import Counter

from sor_hub.lab.seeded.checkers.witness import Witness
from sor_hub.lab.seeded.database import Database
from sor_hub.model.outputs import Reported


def paths_reached(witness: Witness, database: Database) -> Counter[str]:
    paths = [f"alert: {each.kind}" for each in database.alerts]
    paths += [f"allocation: {a.action} {a.state}" for a in database.allocations.values()]
    paths += ["message sent again"] * len(witness.sent_again)
    paths += [
        "report repeated" if each.repeat else "drop copy"
        for each in witness.received_upstream
        if isinstance(each, Reported) and (each.repeat or each.copy)
    ]
    for attempt in database.attempts.values():
        paths.append("attempt")
        paths += [f"report: {each.kind}" for each in attempt.reports]
        paths += [f"reason: {each.reason}" for each in attempt.reports if each.reason]
        paths += [f"slice: {each.state}" for each in attempt.slices]
        paths += ["slice that rests" for each in attempt.slices if each.post_only]
        paths += [f"break: {each.cause}" for each in attempt.breaks]
        paths += [f"break closed: {each.state}" for each in attempt.breaks]
        paths += ["cross reported per side" for fill in attempt.fills if fill.mirror]
        if attempt.id in database.interrupted and attempt.filled:
            paths.append("interrupted and reported")
        if len({fill.venue for fill in attempt.fills if fill.state == "reported"}) > 1:
            paths.append("filled at several venues")
    return Counter(paths)

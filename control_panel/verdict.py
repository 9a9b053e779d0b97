"""What became of an order, and why, in a sentence or two."""

from collections.abc import Iterator

from control_panel.queries.reading import Record
from control_panel.wording import number
from sor_hub.core.breaks import CAUSES
from sor_hub.model.attempts import BreakCause, BreakState, FillState, Outcome, SliceState
from sor_hub.model.orders import Reason

_REASONS = {
    Reason.NO_VENUE: "No venue in its tiers was usable.",
    Reason.NOT_ENTITLED: "The member has no MPID at any usable venue.",
    Reason.NO_COMMON_VENUE: "No usable venue has an MPID for both sides.",
    Reason.ODD_LOT: "It is an odd lot, and no remaining venue takes those.",
    Reason.PRICE_DECIMALS: "Its price has more decimals than any remaining venue takes.",
    Reason.HUB_FAULT: "The hub met a fault of its own while deciding it. An alert has the cause.",
    Reason.SYMBOL_UNSUPPORTED: "No remaining venue has a name for its instrument.",
    Reason.AON_UNSUPPORTED: "It is all-or-none, and no remaining venue supports that.",
    Reason.SIZE_LIMITS: "It fits no remaining venue's size and notional limits.",
    Reason.NOT_ON_NBBO: "No remaining venue had a fresh quote at the NBBO.",
    Reason.INVALID_ORDER: "The order is not valid.",
    Reason.UNKNOWN_SYMBOL: "The symbol is not in the reference data.",
    Reason.WRONG_PARTITION: "The symbol is in a partition that this session does not cover.",
    Reason.DUPLICATE_ORDER: "The session had already used this id today.",
    Reason.STALE_ORDER: "It was too old when it arrived.",
    Reason.SERVICE_CLOSED: "Its service was closed.",
    Reason.VENUES_EXHAUSTED: "Every venue was tried, and none filled it.",
    Reason.TIMEOUT: "Time ran out before a venue filled it.",
    Reason.CANCELLED: "The sender cancelled it.",
    Reason.PARTIAL_BROKEN: "It had to trade whole. A venue filled only part, which was broken.",
    Reason.RECOVERY: "A restart or a failover interrupted it.",
    Reason.OVERLOADED: "The session or the venues were at their limit.",
    Reason.RISK_LIMIT: "It would have broken a risk limit.",
    Reason.KILL_SWITCH: "The kill switch was engaged.",
    Reason.STALE_QUOTES: "There was no fresh quote to route on.",
    Reason.HALTED: "Its symbol was halted.",
    Reason.PRICE_BAND: "Its price was outside the market's price bands.",
    Reason.SHORT_SALE_RESTRICTED: "Short sales were restricted, and it was not above a fresh bid.",
    Reason.PRICE_INCREMENT: "Its price is not a multiple of the instrument's increment.",
}


def verdict(story: Record) -> str:
    return " ".join(dict.fromkeys(_sentences(story)))


def _sentences(story: Record) -> Iterator[str]:
    fills = [fill for fill in story["fills"] if fill["state"] != FillState.DOUBTED]
    if story["outcome"] == Outcome.WORKING:
        yield "It has had no final report yet."
    if story["filled"]:
        venues = dict.fromkeys(f["venue"] for f in fills if f["state"] == FillState.REPORTED)
        yield (
            f"{number(story['filled'])} of {number(story['quantity'])} traded at "
            f"{number(story['average'])} on {' and '.join(venues) or story['venue']}."
        )
    if any(fill["late"] for fill in fills):
        yield "A fill came late, after the final report."
    elif story["reason"] in _REASONS and not _is_told_by_a_break(story):
        why = _REASONS[story["reason"]]
        yield f"The rest did not trade: {why[0].lower()}{why[1:]}" if story["filled"] else why
    yield from _breaks(story["breaks"])
    for fill in story["fills"]:
        if fill["state"] == FillState.DOUBTED:
            yield f"A fill from {fill['venue']} is not counted: its total has no room for it."
    broken = {row["fill_number"] for row in story["breaks"]}
    for fill in fills:
        if fill["revisions"] and fill["number"] not in broken:
            verb = "busted" if fill["state"] == FillState.BUSTED else "corrected"
            yield f"{fill['venue']} {verb} a fill."
    for row in story["slices"]:
        if row["state"] == SliceState.UNKNOWN:
            yield f"The outcome of a slice at {row['venue']} is still unknown."


def _is_told_by_a_break(story: Record) -> bool:
    causes = {row["cause"] for row in story["breaks"]}
    if story["reason"] == Reason.RECOVERY:
        return BreakCause.RECOVERY in causes
    return story["reason"] == Reason.PARTIAL_BROKEN and bool(causes)


def _breaks(rows: list[Record]) -> Iterator[str]:
    """One sentence for each venue and cause, however many fills and sides it covers."""
    for venue, cause in dict.fromkeys((row["venue"], row["cause"]) for row in rows):
        alike = [row for row in rows if (row["venue"], row["cause"]) == (venue, cause)]
        if any(row["state"] == BreakState.STANDS for row in alike):
            yield f"A fill stands at {venue}, unbooked by the engine, though {CAUSES[cause]}."
        else:
            verb = "was" if all(row["closed_at"] for row in alike) else "is being"
            yield f"A fill at {venue} {verb} broken: {CAUSES[cause]}."

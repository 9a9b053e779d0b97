"""The hub's terms and numbers as an operator reads them."""

from decimal import Decimal

from sor_hub.model.numbers import decimal_text
from sor_hub.model.orders import Reason

NOTHING = "\N{EN DASH}"

_WORDS = {
    "leg_in": "leg-in",
    "aon_unsupported": "AON unsupported",
    "not_on_nbbo": "not on NBBO",
    "ack": "ACK",
    "nak": "NAK",
    "logout": "log out",
}

_TONES = {
    "good": "open hot logged_on filled reported accepted applied confirmed trade",
    "warn": "disconnected part_filled no_trade unknown breaking requested pending timed_out "
    "stalled taken withdrawn unanswered late_fill correction",
    "bad": "shut_off rejected refused manual nak bust",
    "busy": "working live held awaited warm",
}
_TONE_OF = {term: name for name, terms in _TONES.items() for term in terms.split()}

_REASONS = {
    Reason.NO_VENUE: "No venue in its tiers was usable.",
    Reason.NOT_ENTITLED: "The member has no MPID at any usable venue.",
    Reason.NO_COMMON_VENUE: "No usable venue has an MPID for both sides.",
    Reason.ODD_LOT: "It is an odd lot, and no remaining venue takes those.",
    Reason.PRICE_DECIMALS: "Its price has more decimals than any remaining venue takes.",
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
}


def words(term: str) -> str:
    return _WORDS.get(term, term.replace("_", " "))


def tone(term: str) -> str:
    """The look of a state. Each tone has a shape as well as a colour."""
    return _TONE_OF.get(term, "off")


def explain(reason: Reason) -> str:
    return _REASONS.get(reason, "")


def number(value: Decimal | int | str | None) -> str:
    return NOTHING if value is None else f"{Decimal(decimal_text(Decimal(value))):,f}"


def ms(value: float | None) -> str:
    if value is None:
        return NOTHING
    return f"{value:,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def percent(share: float | None) -> str:
    return NOTHING if share is None else f"{share:.1%}"

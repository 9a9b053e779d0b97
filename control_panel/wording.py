"""The hub's terms and numbers as an operator reads them."""

from decimal import Decimal

from sor_hub.model.numbers import decimal_text

NOTHING = "\N{EN DASH}"

_WORDS = {
    "leg_in": "leg-in",
    "aon_unsupported": "AON unsupported",
    "not_on_nbbo": "not on NBBO",
    "ack": "ACK",
    "nak": "rejected",
    "logout": "log out",
    "stand": "the trade stands",
}

_TONES = {
    "good": "open publishing hot logged_on filled reported accepted applied confirmed trade",
    "warn": "disconnected part_filled no_trade unknown breaking requested pending timed_out "
    "stalled taken withdrawn unanswered late_fill correction doubted stands undone",
    "bad": "shut_off not_running rejected refused manual nak bust",
    "busy": "working waiting live held awaited warm",
}
_TONE_OF = {term: name for name, terms in _TONES.items() for term in terms.split()}


def words(term: str) -> str:
    return _WORDS.get(term, term.replace("_", " "))


def tone(term: str) -> str:
    """The look of a state. Each tone has a shape as well as a colour."""
    return _TONE_OF.get(term, "off")


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: Decimal | int | str | None) -> str:
    return NOTHING if value is None else f"{Decimal(decimal_text(Decimal(value))):,f}"


def ms(value: float | None) -> str:
    if value is None:
        return NOTHING
    return f"{value:,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def percent(share: float | None) -> str:
    return NOTHING if share is None else f"{share:.1%}"

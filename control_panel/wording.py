"""The hub's terms and numbers as an operator reads them."""

from decimal import Decimal

from markupsafe import Markup

from sor_hub.model.numbers import decimal_text

NOTHING = "\N{EN DASH}"

_WORDS = {
    "leg_in": "leg-in",
    "aon_unsupported": "AON unsupported",
    "not_on_nbbo": "not on NBBO",
    "ack": "ACK",
    "only_venue": "only at the venue",
    "only_hub": "only at the hub",
    "nak": "rejected",
    "logout": "log out",
    "stand": "the trade stands",
}

_TONES = {
    "good": "agrees open publishing hot logged_on filled reported accepted applied confirmed trade",
    "warn": "disconnected part_filled no_trade unknown breaking requested pending timed_out "
    "failed stalled taken withdrawn unanswered late_fill correction doubted stands undone warning",
    "bad": "critical shut_off not_running rejected refused manual nak bust "
    "differs only_venue only_hub",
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


def price(value: Decimal | str | None) -> Markup:
    """With at least its cents, and room for four decimals, so that a column's points line up."""
    whole, _, decimals = number(value).partition(".")
    decimals = decimals.ljust(2, "0")
    text = NOTHING if value is None else f"{whole}.{decimals}"
    return Markup('<span class="price p{}">{}</span>').format(min(len(decimals), 4), text)


def why_in_words(filled: object, reason: str | None) -> str:
    """What to show beside an outcome. Only a late fill gives an order both fills and a reason."""
    return "" if reason is None else "late" if filled else words(reason)


def ms(value: float | None) -> str:
    if value is None:
        return NOTHING
    return f"{value:,.{2 if abs(value) < 10 else 1 if abs(value) < 100 else 0}f}"


def percent(share: float | None) -> str:
    return NOTHING if share is None else f"{share:.1%}"

"""The form that an exchange's rules take, and the check of one message against them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Literal, NamedTuple

from sor_hub.fix.codec import SOH
from sor_hub.lab.counterparties.session import TEXT, Message

# SessionRejectReason
MISSING, UNDEFINED, EMPTY, BAD_VALUE, BAD_FORMAT = "1", "2", "4", "5", "6"
BAD_COMP_ID, BAD_TYPE, TWICE, OUT_OF_ORDER, BAD_GROUP, OTHER = "9", "11", "13", "14", "15", "99"
_SECRET_TAGS = ("554",)
_TIME_TAGS = ("52", "60", "122")
_SHOWN = 70  # characters of a value, in a complaint


class Fault(NamedTuple):
    tag: str
    reason: str
    words: str


class Form(NamedTuple):
    pattern: str
    words: str

    def fits(self, value: str) -> bool:
        return re.fullmatch(self.pattern, value) is not None


def one_of(values: str) -> Form:
    choices = values.split()
    return Form("|".join(map(re.escape, choices)), " or ".join(choices))


def text(longest: int, barred: str = "") -> Form:
    words = f"at most {longest} printable characters" + (barred and f", and none of [{barred}]")
    return Form(f"(?!.*[\\x00{re.escape(barred)}])[ -~]{{1,{longest}}}", words)


def stamp(fraction: str, words: str) -> Form:
    day = "[0-9]{4}(0[1-9]|1[0-2])(0[1-9]|[12][0-9]|3[01])"
    return Form(f"{day}-([01][0-9]|2[0-3]):[0-5][0-9]:([0-5][0-9]|60){fraction}", words)


class Tags:
    def __init__(self, required: str = "", optional: str = "") -> None:
        self.required = tuple(required.split())
        self.defined = frozenset((*self.required, *optional.split()))


class Needs(NamedTuple):
    """A message whose `tag` has one of `values` must also have `other`, perhaps in a `form`."""

    tag: str
    values: str
    other: str
    form: Form | None = None


class Throttle(NamedTuple):
    messages: int
    window_s: float
    # "queue": every type counts, and the excess waits. "reject": orders and cancels count, and an
    # order in excess is rejected.
    excess: Literal["queue", "reject"] = "queue"


class Lockout(NamedTuple):
    after: int  # logon attempts, or session rejects, at one port in a day
    seconds: float


@dataclass(frozen=True)
class Replies:
    """What an exchange's messages hold. A string is fields that end in `|`, with {names}."""

    echoed: str  # the order's tags that come back
    removed: str  # on a fill that took liquidity
    added: str
    too_late: str  # on a cancel reject
    unknown: str
    rejected: str  # on an order reject
    # Its {code}: by tag, "duplicate" or "rate", or else "". With a code for "no TAG", the lack of
    # that tag rejects the order, and not the message.
    codes: Mapping[str, str]
    every: str = ""
    logon: str = ""
    logout: str = ""
    session_reject: str = "373={reason}|"
    cancelled: Mapping[str, str] = field(default_factory=dict)  # by "asked", "ioc" or "line"
    expired_status: str = "4"  # of what an IOC order leaves
    names_itself: bool = False  # a cancel that nobody asked for has the order's id in tag 41 too
    pending_new: bool = False
    pending_cancel: bool = True
    average_price: bool = True
    bust: Literal["20=1", "150=H", "UCC"] = "20=1"
    corrects: Literal["nothing", "price", "both"] = "nothing"


@dataclass(frozen=True)
class Rules:
    comp_id: str
    header: Tags
    messages: Mapping[str, Tags]
    forms: Mapping[str, Form]
    needs: tuple[Needs, ...]
    symbology: str
    replies: Replies
    version: str = "FIX.4.2"
    groups: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # each of one entry
    ignores_undefined: bool = False
    drops_for: str = ""  # a fault in this tag cuts the line, with no answer
    holds_early: bool = True  # or else what comes after a gap is dropped, and all is asked for
    rejects_too_low: bool = False  # with a Reject, in place of a Logout
    backup_forgets_admin: bool = False  # it expects the number after the last order or cancel
    same_on_cancel: str = "54 55 65"
    post_only: tuple[str, str] | None = None  # a tag, and a pattern found in its value
    duplicates: Literal["reject", "ignore", "reject while live"] = "reject"
    max_quantity: int | None = None
    max_notional: int | None = None
    max_resend: int | None = None
    throttle: Throttle | None = None
    lockout: Lockout | None = None
    cancel_on_disconnect: bool = False


_ROOT = "[A-Z]{1,8}"
_CMS = "(PR[A-Z]?|WS[A-Z]?|RT|PP|EC|TEST|[A-Z])?(CV)?(CL|WI|WD)?"
SYMBOLOGIES = {
    "cms": (Form(_ROOT, "a root alone, with any suffix in tag 65"), Form(_CMS, "a CMS suffix")),
    "cms_spaced": (Form(f"{_ROOT}( (?=.){_CMS})?", "a root, and a CMS suffix after a space"), None),
    "nasdaq": (
        Form(_ROOT + r"(\.[A-Z]|[-+][A-Z]?|[=^~!@])?%?[*#$]?", "a whole symbol in Nasdaq's form"),
        None,
    ),
}


def first_fault(rules: Rules, message: Message) -> Fault | None:
    return next(_faults(rules, message), None)


def _faults(rules: Rules, message: Message) -> Iterator[Fault]:
    kind = message["35"]
    body = rules.messages.get(kind)
    if body is None:
        yield Fault("35", BAD_TYPE, f"this venue takes no message of type {kind[:_SHOWN]}")
        return
    fields = [each.partition("=")[::2] for each in message[TEXT].split(SOH)[:-2]]
    defined = rules.header.defined | body.defined
    if rules.ignores_undefined:
        fields = [(tag, value) for tag, value in fields if tag in defined]
    yield from _layout_faults(rules, body, fields)
    present = dict(fields)
    for tag in (*rules.header.required, *body.required):
        if tag not in present:
            yield Fault(tag, MISSING, f"tag {tag} is required")
    for tag, value in fields:
        yield from _form_fault(tag, value, _form_of(rules, tag))
    for tag, values, other, form in rules.needs:
        if other in defined and present.get(tag) in values.split():
            if other not in present:
                reason = MISSING if other in _TIME_TAGS or kind == "A" else BAD_VALUE
                yield Fault(other, reason, f"tag {other} is required with {tag}={present[tag]}")
            else:
                yield from _form_fault(other, present[other], form)
    if kind == "D":
        yield from _size_faults(rules, present)


def _layout_faults(rules: Rules, body: Tags, fields: list[tuple[str, str]]) -> Iterator[Fault]:
    seen: set[str] = set()
    in_body = False
    for tag, value in fields:
        if tag not in rules.header.defined and tag not in body.defined:
            yield Fault(tag, UNDEFINED, f"tag {tag[:_SHOWN]} is not defined for this message")
        if not value:
            yield Fault(tag, EMPTY, f"tag {tag} has no value")
        if tag in seen:
            yield Fault(tag, TWICE, f"tag {tag} is there twice")
        if in_body and tag not in body.defined:
            yield Fault(tag, OUT_OF_ORDER, f"tag {tag} belongs in the header")
        in_body = in_body or tag not in rules.header.defined
        seen.add(tag)
    tags = [tag for tag, _ in fields]
    for count, members in rules.groups.items():
        group = [count, *members]
        start = tags.index(count) if count in seen else 0
        if seen.intersection(group) and tags[start : start + len(group)] != group:
            yield Fault(count, BAD_GROUP, f"tags {', '.join(group)} must come together, in order")


def _form_of(rules: Rules, tag: str) -> Form | None:
    symbol, suffix = SYMBOLOGIES[rules.symbology]
    if tag == "55":
        return symbol
    if tag == "65":
        return suffix or Form("", "left out, since the whole symbol goes in tag 55")
    return rules.forms.get(tag)


def _form_fault(tag: str, value: str, form: Form | None) -> Iterator[Fault]:
    if form is not None and not form.fits(value):
        shown = "" if tag in _SECRET_TAGS else f", not {value[:_SHOWN]!r}"
        reason = BAD_FORMAT if tag in _TIME_TAGS else BAD_VALUE
        yield Fault(tag, reason, f"tag {tag} must be {form.words}{shown}")


def _size_faults(rules: Rules, order: Message) -> Iterator[Fault]:
    quantity = int(order["38"])
    if rules.max_quantity and quantity > rules.max_quantity:
        yield Fault("38", BAD_VALUE, f"tag 38 must be at most {rules.max_quantity}")
    if rules.max_notional and quantity * Decimal(order.get("44", 0)) > rules.max_notional:
        yield Fault("38", BAD_VALUE, f"an order may be worth at most ${rules.max_notional}")

"""Upstream messages as events. What breaks FIX raises Malformed."""

from collections.abc import Callable

from sor_hub.fix.codec import Fields, Tags, readable
from sor_hub.fix.faults import Flaw, Malformed, check_application_version, quoted, required, time_in
from sor_hub.fix.reply_to import reply_to
from sor_hub.fix.upstream.carried import with_carried
from sor_hub.fix.upstream.checks import Part, check_message
from sor_hub.fix.upstream.reading_orders import read_cross, read_single
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.values import SIDES, Objections, date_in, is_repeat, kept
from sor_hub.model.allocations import AllocationAction, Share
from sor_hub.model.events import (
    AllocationRequested,
    CancelRequested,
    DealItemReceived,
    OrderReceived,
    ServicesRequested,
    StatusRequested,
    TradeAnswered,
    UpstreamEvent,
)
from sor_hub.model.numbers import ZERO, decimal_text
from sor_hub.model.orders import Service, Side

MAX_TEXT_CHARACTERS = 500

_SERVICES = {service.name: service for service in Service}
_ACTIONS = {
    "0": AllocationAction.NEW,
    "1": AllocationAction.REPLACE,
    "2": AllocationAction.CANCEL,
    # FIX 4.2 also has a preliminary allocation, the calculated one that follows it, and one that
    # is calculated with no preliminary.
    "3": AllocationAction.NEW,
    "4": AllocationAction.REPLACE,
    "5": AllocationAction.NEW,
}
_TRADING_SESSIONS = frozenset("1234567")  # the codes of FIX 5.0
_DK_REASONS = {
    "A": "unknown symbol",
    "B": "wrong side",
    "C": "quantity exceeds order",
    "D": "no matching order",
    "E": "price exceeds limit",
    "F": "calculation difference",
    "G": "no matching execution report",
    "Z": "other",
}


def is_read(sender: Sender, msg_type: str) -> bool:
    return msg_type in READERS and msg_type in sender.layouts


def read(sender: Sender, fields: Fields, tags: Tags, at_us: int) -> UpstreamEvent | None:
    """Read a message whose type passes `is_read`. Returns None if it asks for nothing."""
    msg_type = tags["35"]
    if "1128" in tags and sender.version.is_fixt:
        check_application_version(tags, "1128")
    message = check_message(sender.layouts[msg_type], fields, tags)
    event = READERS[msg_type](sender, message, at_us)
    if sender.carried_tags and isinstance(event, OrderReceived):
        return with_carried(sender, event, message, fields)
    return event


def text_in(tags: Tags) -> str:
    return readable(tags.get("58", ""))[:MAX_TEXT_CHARACTERS]


# Requests about an order


def _cancel(sender: Sender, message: Part, at_us: int) -> CancelRequested:
    tags = message.tags
    if "60" in tags:
        time_in(tags, "60")
    order = kept(tags.get("548") or tags["41"])
    return CancelRequested(
        at_us,
        sender.name,
        kept(tags["11"]),
        order,
        is_repeat(tags),
        reply_to(tags),
        tags["35"] == "G",
    )


def _status(sender: Sender, message: Part, at_us: int) -> StatusRequested:
    tags = message.tags
    order, symbol = kept(tags.get("548") or tags["11"]), Objections().symbol(tags, sender.symbology)
    side = SIDES.get(tags["54"], Side.BUY)
    return StatusRequested(
        at_us, sender.name, order, symbol, side, _optional(tags, "790"), reply_to(tags)
    )


def _acknowledgement(sender: Sender, message: Part, at_us: int) -> TradeAnswered | None:
    status = message.tags["1036"]
    if status == "0":  # received, and not yet booked or refused
        return None
    return _trade_answered(sender, message.tags, status == "1", at_us)


def _dont_know(sender: Sender, message: Part, at_us: int) -> TradeAnswered:
    return _trade_answered(sender, message.tags, False, at_us)


def _trade_answered(sender: Sender, tags: Tags, booked: bool, at_us: int) -> TradeAnswered:
    text = ": ".join(filter(None, (_DK_REASONS.get(tags.get("127", "")), text_in(tags))))
    return TradeAnswered(
        at_us, sender.name, kept(tags["37"]), kept(tags["17"]), booked, text, reply_to(tags)
    )


def _optional(tags: Tags, tag: str) -> str | None:
    return kept(tags[tag]) if tag in tags else None


# Allocations and services


def _allocation(sender: Sender, message: Part, at_us: int) -> AllocationRequested:
    tags, objections = message.tags, Objections()
    action = _ACTIONS.get(tags["71"], AllocationAction.NEW)
    if tags["71"] not in _ACTIONS:
        objections.add("71", "cannot be a reversal: send 2 to cancel an allocation")
    orders = message.groups.get("73", [])
    if len(orders) > 1 or not (orders or action is AllocationAction.CANCEL):
        objections.add("73", "must be 1, with the ClOrdID (11) of the order that traded")
    if action is not AllocationAction.NEW and "72" not in tags:
        objections.add("72", "is needed to replace or cancel an allocation")
    # A cross is allocated one side at a time. Only the `hub` dialect of FIX 4.4 may send Side 8
    # (cross), since there the ClOrdID says which side is meant.
    needs_side = sender.standard or not sender.version.has_crosses
    if needs_side and action is not AllocationAction.CANCEL and tags.get("54", "1") not in SIDES:
        objections.add("54", "must be 1, 2, 5 or 6: each side of a cross is allocated apart")
    order = orders[0].tags if orders else {}
    # A cancel need not restate the accounts, so faults in any that it does list are ignored.
    shares = _shares(message, Objections() if action is AllocationAction.CANCEL else objections)
    return AllocationRequested(
        at_us,
        sender.name,
        objections.identifier(tags, "70"),
        action,
        objections.identifier(order, "11"),
        shares,
        objections.identifier(tags, "72") or None,
        date_in(tags, "75") if "75" in tags else None,
        SIDES.get(tags.get("54", "")),
        _optional(order, "37"),
        objections.text(),
        reply_to=reply_to(tags),
    )


def _shares(message: Part, objections: Objections) -> tuple[Share, ...]:
    shares = tuple(
        Share(objections.identifier(entry.tags, "79"), objections.amount(entry.tags, "80"))
        for entry in message.groups.get("78", ())
    )
    total = sum((share.quantity for share in shares), ZERO)
    stated = objections.amount(message.tags, "53") if "53" in message.tags else total
    if not shares:
        objections.add("78", "must list at least one account")
    elif stated != total:
        sums = f"is {decimal_text(stated)}, but the accounts add up to {decimal_text(total)}"
        objections.add("53", sums)
    return shares


def _deal_item(sender: Sender, message: Part, at_us: int) -> DealItemReceived:
    tags = message.tags
    return DealItemReceived(
        at_us, sender.name, kept(tags["70"]), kept(required(tags, "793")), reply_to=reply_to(tags)
    )


def _services(sender: Sender, message: Part, at_us: int) -> ServicesRequested:
    tags = message.tags
    tag = sender.version.service_tag
    # An engine that has moved from FIX 4.4 may still name the service in TradingSessionID.
    if tag not in tags and tags.get("336") not in _TRADING_SESSIONS:
        tag = "336"
    name = tags.get(tag)
    if name is not None and name not in _SERVICES:
        problem = f"must be CROSS, LEG_IN or PING, not {quoted(name)}"
        raise Malformed(Flaw.BAD_VALUE, tag, problem)
    return ServicesRequested(
        at_us, sender.name, _SERVICES.get(name or ""), kept(tags["335"]), reply_to(tags)
    )


READERS: dict[str, Callable[[Sender, Part, int], UpstreamEvent | None]] = {
    "D": read_single,
    "s": read_cross,
    "F": _cancel,
    "G": _cancel,
    "H": _status,
    "BN": _acknowledgement,
    "Q": _dont_know,
    "J": _allocation,
    "P": _deal_item,
    "g": _services,
}

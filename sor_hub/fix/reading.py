"""Upstream messages as events. What breaks FIX raises Malformed."""

from collections.abc import Callable
from decimal import Decimal

from sor_hub.fix.checks import Part, check_message
from sor_hub.fix.codec import Fields, Tags, readable
from sor_hub.fix.faults import Flaw, Malformed, number_in, quoted, required, time_in
from sor_hub.fix.layouts import MESSAGES
from sor_hub.fix.values import SIDES, Objections, date_in, kept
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
from sor_hub.model.orders import Order, Seller, Service, Side

MAX_TEXT_CHARACTERS = 500

_BUSINESS_UNIT, _GIVE_UP = 1, 14
_SERVICES = {service.name: service for service in Service}
_ACTIONS = {"0": AllocationAction.NEW, "1": AllocationAction.REPLACE, "2": AllocationAction.CANCEL}
_DK_REASONS = {
    "A": "unknown symbol",
    "B": "wrong side",
    "C": "quantity exceeds order",
    "D": "no matching order",
    "E": "price exceeds limit",
    "F": "calculation difference",
    "Z": "other",
}


def read(session: str, fields: Fields, tags: Tags, at_us: int) -> UpstreamEvent | None:
    """For a type in READERS. None if the message asks for nothing."""
    msg_type = tags["35"]
    return READERS[msg_type](session, check_message(MESSAGES[msg_type], fields, tags), at_us)


def text_in(tags: Tags) -> str:
    return readable(tags.get("58", ""))[:MAX_TEXT_CHARACTERS]


# Orders


def _single(session: str, message: Part, at_us: int) -> OrderReceived:
    tags, objections = message.tags, Objections()
    cl_ord_id, symbol = objections.identifier(tags, "11"), objections.symbol(tags)
    price = _limit_price(tags, objections)
    business_unit, give_up = _parties(message, objections)
    time_in_force = tags.get("59", "3")
    if time_in_force not in ("3", "4"):
        objections.add("59", "must be 3 (immediate or cancel) or 4 (fill or kill)")
    # Passing over either would trade what the engine has ruled out.
    if "110" in tags and tags["110"].strip("0."):
        objections.add("110", "is not taken: for all or none, send TimeInForce (59) 4")
    if "18" in tags and "6" in tags["18"]:
        objections.add("18", "cannot be 6 (participate, do not initiate): the hub takes liquidity")
    order = Order(
        session,
        cl_ord_id,
        Service.PING if tags.get("20001") == "P" else Service.LEG_IN,
        symbol,
        _side(tags, objections),
        objections.amount(tags, "38"),
        price,
        business_unit,
        objections.identifier(tags, "526", cl_ord_id),
        objections.identifier(tags, "48", symbol),
        objections.identifier(tags, "1"),
        give_up,
        time_in_force == "4" or "G" in tags.get("18", ""),
        tags.get("20002") == "Y",
        tags.get("20003") == "L",
    )
    return _received(order, tags, objections, at_us)


def _cross(session: str, message: Part, at_us: int) -> OrderReceived:
    tags, objections = message.tags, Objections()
    sides = sorted(message.groups["552"], key=lambda side: side.tags["54"] != "1")
    if not sides:  # a NAK would have no ClOrdID to name
        raise Malformed(Flaw.BAD_VALUE, "552", "must be 2")
    if len(sides) != 2:
        objections.add("552", "must be 2")
    elif sides[0].tags["54"] != "1" or sides[1].tags["54"] == "1":
        objections.add("54", "must be a buy on one side and a sale on the other")
    if tags["549"] != "1":
        objections.add("549", "must be 1 (all or none)")
    if tags["550"] != "0":
        objections.add("550", "must be 0 (none)")
    price, symbol = _limit_price(tags, objections), objections.symbol(tags)
    quantities = [objections.amount(side.tags, "38") for side in sides]
    if len(set(quantities)) > 1:
        objections.add("38", "must be the same on both sides")
    buyer = sides[0]
    cl_ord_id = objections.identifier(buyer.tags, "11")
    business_unit, give_up = _parties(buyer, objections)
    order = Order(
        session,
        cl_ord_id,
        Service.CROSS,
        symbol,
        Side.BUY,
        quantities[0],
        price,
        business_unit,
        objections.identifier(buyer.tags, "526", cl_ord_id),
        objections.identifier(tags, "48", symbol),
        objections.identifier(buyer.tags, "1"),
        give_up,
        qcc=tags.get("20002") == "Y",
        cross_id=objections.identifier(tags, "548"),
        seller=_seller(sides[-1], objections),
        named_venue=readable(objections.identifier(tags, "100")) or None,
    )
    return _received(order, tags, objections, at_us)


def _seller(side: Part, objections: Objections) -> Seller:
    cl_ord_id = objections.identifier(side.tags, "11")
    return Seller(
        cl_ord_id,
        _side(side.tags, objections),
        *_parties(side, objections),
        objections.identifier(side.tags, "526", cl_ord_id),
        objections.identifier(side.tags, "1"),
    )


def _received(order: Order, tags: Tags, objections: Objections, at_us: int) -> OrderReceived:
    time_in(tags, "60")
    sent_us = time_in(tags, "122" if "122" in tags else "52")
    return OrderReceived(at_us, order, sent_us, _is_repeat(tags), objections.text())


def _is_repeat(tags: Tags) -> bool:
    return tags.get("43") == "Y" or tags.get("97") == "Y"


def _side(tags: Tags, objections: Objections) -> Side:
    side = SIDES.get(tags["54"])
    if side is None:
        objections.add("54", "must be 1, 2, 5 or 6")
    return side or Side.BUY


def _limit_price(tags: Tags, objections: Objections) -> Decimal:
    if tags["40"] != "2":
        objections.add("40", "must be 2: only limit orders are taken")
        if "44" not in tags:
            return ZERO
    return objections.amount(tags, "44")


def _parties(part: Part, objections: Objections) -> tuple[str, str | None]:
    """The business unit and the give-up. Of two in one role, a proprietary code wins."""
    found: dict[int, Tags] = {}
    for entry in part.groups.get("453", ()):
        party = entry.tags
        role = number_in(party, "452") if "452" in party else 0
        if role not in (_BUSINESS_UNIT, _GIVE_UP):
            continue
        rival = found.setdefault(role, party)
        if rival["448"] == party["448"]:
            continue
        if (rival.get("447") == "D") == (party.get("447") == "D"):
            objections.add("452", f"is {role} for two different parties")
        elif party.get("447") == "D":
            found[role] = party
    unit, give_up = found.get(_BUSINESS_UNIT), found.get(_GIVE_UP)
    if unit is None:
        objections.add("453", "has no business unit: a PartyID (448) with PartyRole (452) 1")
    return (
        readable(objections.identifier(unit, "448")) if unit else "",
        readable(objections.identifier(give_up, "448")) if give_up else None,
    )


# Requests about an order


def _cancel(session: str, message: Part, at_us: int) -> CancelRequested:
    tags = message.tags
    if "60" in tags:
        time_in(tags, "60")
    order = kept(tags.get("548") or tags["41"])
    return CancelRequested(at_us, session, kept(tags["11"]), order, _is_repeat(tags))


def _status(session: str, message: Part, at_us: int) -> StatusRequested:
    tags = message.tags
    order, symbol = kept(tags.get("548") or tags["11"]), Objections().symbol(tags)
    side = SIDES.get(tags["54"], Side.BUY)
    return StatusRequested(at_us, session, order, symbol, side, _optional(tags, "790"))


def _acknowledgement(session: str, message: Part, at_us: int) -> TradeAnswered | None:
    status = message.tags["1036"]
    if status == "0":  # received, and not yet booked or refused
        return None
    return _trade_answered(session, message.tags, status == "1", at_us)


def _dont_know(session: str, message: Part, at_us: int) -> TradeAnswered:
    return _trade_answered(session, message.tags, False, at_us)


def _trade_answered(session: str, tags: Tags, booked: bool, at_us: int) -> TradeAnswered:
    text = ": ".join(filter(None, (_DK_REASONS.get(tags.get("127", "")), text_in(tags))))
    return TradeAnswered(at_us, session, kept(tags["37"]), kept(tags["17"]), booked, text)


def _optional(tags: Tags, tag: str) -> str | None:
    return kept(tags[tag]) if tag in tags else None


# Allocations and services


def _allocation(session: str, message: Part, at_us: int) -> AllocationRequested:
    tags, objections = message.tags, Objections()
    action = _ACTIONS[tags["71"]]
    orders = message.groups.get("73", [])
    if len(orders) > 1 or not (orders or action is AllocationAction.CANCEL):
        objections.add("73", "must be 1, with the ClOrdID (11) of the order that traded")
    if action is not AllocationAction.NEW and "72" not in tags:
        objections.add("72", "is needed to replace or cancel an allocation")
    order = orders[0].tags if orders else {}
    # A cancel need not restate the accounts, and is not held to them if it does.
    shares = _shares(message, Objections() if action is AllocationAction.CANCEL else objections)
    return AllocationRequested(
        at_us,
        session,
        objections.identifier(tags, "70"),
        action,
        objections.identifier(order, "11"),
        shares,
        objections.identifier(tags, "72") or None,
        date_in(tags, "75") if "75" in tags else None,
        SIDES.get(tags.get("54", "")),
        _optional(order, "37"),
        objections.text(),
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


def _deal_item(session: str, message: Part, at_us: int) -> DealItemReceived:
    tags = message.tags
    return DealItemReceived(at_us, session, kept(tags["70"]), kept(required(tags, "793")))


def _services(session: str, message: Part, at_us: int) -> ServicesRequested:
    tags = message.tags
    name = tags.get("336")
    if name is not None and name not in _SERVICES:
        problem = f"must be CROSS, LEG_IN or PING, not {quoted(name)}"
        raise Malformed(Flaw.BAD_VALUE, "336", problem)
    return ServicesRequested(at_us, session, _SERVICES.get(name or ""), kept(tags["335"]))


READERS: dict[str, Callable[[str, Part, int], UpstreamEvent | None]] = {
    "D": _single,
    "s": _cross,
    "F": _cancel,
    "H": _status,
    "BN": _acknowledgement,
    "Q": _dont_know,
    "J": _allocation,
    "P": _deal_item,
    "g": _services,
}

"""NewOrderSingle and NewOrderCross as events. What breaks FIX raises Malformed."""

from decimal import Decimal

from sor_hub.fix.codec import Tags, readable
from sor_hub.fix.faults import Flaw, Malformed, number_in, time_in
from sor_hub.fix.reply_to import reply_to
from sor_hub.fix.upstream.checks import Part
from sor_hub.fix.upstream.other_orders import object_to_other_orders
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.values import SIDES, Objections, is_repeat
from sor_hub.model.events import OrderReceived
from sor_hub.model.numbers import ZERO
from sor_hub.model.orders import Order, Seller, Service, Side

_BUSINESS_UNIT, _GIVE_UP = 1, 14  # PartyRole
# The Side of a cross that is sent as one order, and what that makes of its seller.
_CROSS_SIDES = {"8": Side.SELL, "9": Side.SELL_SHORT, "A": Side.SELL_SHORT_EXEMPT}


def read_single(sender: Sender, message: Part, at_us: int) -> OrderReceived:
    tags, objections = message.tags, Objections()
    cl_ord_id, symbol = objections.identifier(tags, "11"), objections.symbol(tags, sender.symbology)
    market = tags["40"] == "1" and tags["54"] not in _CROSS_SIDES and sender.sends_market_orders
    price = ZERO if market else _limit_price(tags, objections)
    if market and tags.get("44", "").strip("0."):
        objections.add("44", "must be absent from a market order")
    business_unit, give_up = _member(sender, message, objections)
    all_or_none = _is_all_or_none(sender, tags, objections)
    seller = None
    if tags["54"] in _CROSS_SIDES and not sender.version.has_crosses:
        unit = readable(objections.identifier(tags, "76", sender.default_unit or ""))
        if not unit:
            objections.add("76", "must name the seller's business unit in a cross")
        seller = Seller(cl_ord_id, _CROSS_SIDES[tags["54"]], unit, None, cl_ord_id)
    order = Order(
        sender.name,
        cl_ord_id,
        Service.CROSS if seller else Service.PING if tags.get("20001") == "P" else Service.LEG_IN,
        symbol,
        Side.BUY if seller else _side(tags, objections),
        objections.amount(tags, "38"),
        price,
        business_unit,
        objections.identifier(tags, "526", cl_ord_id),
        objections.identifier(tags, "48", symbol),
        objections.identifier(tags, "1"),
        give_up,
        # A cross always trades whole, so it does not need a venue that takes all-or-none.
        all_or_none and not seller,
        tags.get("20002") == "Y",
        tags.get("20003") == "L",
        cl_ord_id if seller else None,
        seller,
        _named_venue(tags, objections) if seller else None,
        reply_to(tags),
        market,
    )
    return _received(sender, order, message, objections, at_us)


def read_cross(sender: Sender, message: Part, at_us: int) -> OrderReceived:
    tags, objections = message.tags, Objections()
    sides = sorted(message.groups["552"], key=lambda side: side.tags["54"] != "1")
    # With no sides there is no ClOrdID to put in an ExecutionReport, so it gets a session Reject.
    if not sides:
        raise Malformed(Flaw.BAD_VALUE, "552", "must be 2")
    if len(sides) != 2:
        objections.add("552", "must be 2")
    elif sides[0].tags["54"] != "1" or sides[1].tags["54"] == "1":
        objections.add("54", "must be a buy on one side and a sale on the other")
    if tags["549"] != "1":
        objections.add("549", "must be 1 (all or none)")
    if tags["550"] != "0":
        objections.add("550", "must be 0 (none)")
    price, symbol = _limit_price(tags, objections), objections.symbol(tags, sender.symbology)
    if sender.standard:
        _is_all_or_none(sender, tags, objections)
    quantities = [objections.amount(side.tags, "38") for side in sides]
    if len(set(quantities)) > 1:
        objections.add("38", "must be the same on both sides")
    buyer = sides[0]
    cl_ord_id = objections.identifier(buyer.tags, "11")
    business_unit, give_up = _member(sender, buyer, objections)
    order = Order(
        sender.name,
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
        seller=_seller(sender, sides[-1], objections),
        named_venue=_named_venue(tags, objections),
        reply_to=reply_to(tags),
    )
    return _received(sender, order, message, objections, at_us)


def _seller(sender: Sender, side: Part, objections: Objections) -> Seller:
    cl_ord_id = objections.identifier(side.tags, "11")
    return Seller(
        cl_ord_id,
        _side(side.tags, objections),
        *_member(sender, side, objections),
        objections.identifier(side.tags, "526", cl_ord_id),
        objections.identifier(side.tags, "1"),
    )


def _received(
    sender: Sender, order: Order, message: Part, objections: Objections, at_us: int
) -> OrderReceived:
    tags = message.tags
    time_in(tags, "60")
    sent_us = time_in(tags, "122" if "122" in tags else "52")
    if sender.standard:
        object_to_other_orders(sender, order, message, objections, at_us)
    return OrderReceived(at_us, order, sent_us, is_repeat(tags), objections.text())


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


def _named_venue(tags: Tags, objections: Objections) -> str | None:
    return readable(objections.identifier(tags, "100")) or None


def _is_all_or_none(sender: Sender, tags: Tags, objections: Objections) -> bool:
    """Whether the order is all-or-none. Also objects to instructions that the hub cannot obey."""
    time_in_force = tags.get("59", "3")
    if time_in_force not in ("3", "4") and not (sender.standard and time_in_force == "0"):
        day = "0 (day), " if sender.standard else ""
        objections.add("59", f"must be {day}3 (immediate or cancel) or 4 (fill or kill)")
    # Ignoring MinQty or "do not initiate" would make a trade that the engine has ruled out.
    if "110" in tags and tags["110"].strip("0."):
        objections.add("110", "is not taken: for all or none, send TimeInForce (59) 4")
    if "18" in tags and "6" in tags["18"]:
        objections.add("18", "cannot be 6 (participate, do not initiate): the hub takes liquidity")
    return time_in_force == "4" or "G" in tags.get("18", "")


def _member(sender: Sender, part: Part, objections: Objections) -> tuple[str, str | None]:
    """Read the order's member and its give-up.

    Engines often name them as another version of FIX does. That is read too, since falling back on
    the session's default member would trade for one that the order did not name.
    """
    unit, give_up = _parties(part, objections)
    has_parties = sender.version.has_parties
    if sender.standard or not has_parties:
        client = objections.identifier(part.tags, "109")
        clearing = objections.identifier(part.tags, "439")
        unit = (unit or client) if has_parties else (client or unit)
        give_up = (give_up or clearing) if has_parties else (clearing or give_up)
    unit = unit or sender.default_unit or ""
    if not unit and has_parties:
        objections.add("453", "has no business unit: a PartyID (448) with PartyRole (452) 1")
    elif not unit:
        objections.add("109", "must name the business unit")
    return readable(unit), readable(give_up) if give_up else None


def _parties(part: Part, objections: Objections) -> tuple[str, str]:
    """The member and the give-up in the Parties group, each "" if it is absent.

    If two parties have one role, the one with a proprietary code (447=D) is taken.
    """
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
    return (
        objections.identifier(unit, "448") if unit else "",
        objections.identifier(give_up, "448") if give_up else "",
    )

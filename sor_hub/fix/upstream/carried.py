"""Reading the fields that `carry_tags` asks for, from an order or from each side of a cross."""

from msgspec.structs import replace

from sor_hub.fix.codec import Fields, Tags, whole_number
from sor_hub.fix.faults import quoted
from sor_hub.fix.upstream.checks import Part
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.values import Objections
from sor_hub.model.carrying import (
    CAPACITIES,
    CAPACITY_TAGS,
    LOCATE_BROKER,
    LOCATE_ROLE,
    LOCATE_TAGS,
)
from sor_hub.model.events import OrderReceived
from sor_hub.model.orders import Carried, Side

_SHORT_SALES = (Side.SELL_SHORT, Side.SELL_SHORT_EXEMPT)


def with_carried(
    sender: Sender, event: OrderReceived, message: Part, fields: Fields
) -> OrderReceived:
    order, objections = event.order, Objections()
    if sides := message.groups.get("552"):
        own, sellers = _of_cross(sender, sides, fields, objections)
    else:
        if len(message.tags) == len(fields):  # No tag is repeated, so `tags` has every field.
            tags = message.tags
            fields = [(tag, tags[tag]) for tag in filter(sender.carried_tags.__contains__, tags)]
        own = _read(sender, fields, message, objections)
        # A cross that comes as one order has one capacity, for both of its sides.
        sellers = {tag: own[tag] for tag in own if tag in CAPACITY_TAGS} if order.seller else {}
    if not (own or sellers):
        return event
    if order.seller:
        sellers = {tag: own[tag] for tag in own if tag in LOCATE_TAGS} | sellers
    carried = _for_side(order.side, own, objections)
    seller_carried = _for_side(order.seller.side, sellers, objections) if order.seller else None
    event.order = replace(order, carried=carried, seller_carried=seller_carried)
    if objections:
        event.fault = "; ".join(filter(None, (event.fault, objections.text())))
    return event


def _of_cross(
    sender: Sender, sides: list[Part], fields: Fields, objections: Objections
) -> tuple[Tags, Tags]:
    """The buyer's and the seller's. A field outside the sides holds for a side that lacks it.

    The layout does not list every tag that may be carried, so a field's place says whose it is.
    """
    layout = sender.layouts["s"]
    side_tags = dict(layout.groups)["552"].all_tags
    shared: Fields = []
    entries: list[Fields] = []
    current = shared
    for field in fields:
        if field[0] == "54":
            entries.append(current := [])
        elif field[0] in layout.own_tags:
            current = shared
        (entries[-1] if entries and field[0] in side_tags else current).append(field)
    common = _read(sender, shared, Part({}, {}), objections)
    found = []
    for side, entry in sorted(
        zip(sides, entries, strict=True), key=lambda s: s[0].tags["54"] != "1"
    ):
        own = _read(sender, entry, side, objections)
        has_capacity = not own.keys().isdisjoint(CAPACITY_TAGS)
        found.append(
            {t: common[t] for t in common if not (has_capacity and t in CAPACITY_TAGS)} | own
        )
    return found[0], found[-1]


def _read(sender: Sender, fields: Fields, part: Part, objections: Objections) -> Tags:
    carried_tags = sender.carried_tags
    wanted = [field for field in fields if field[0] in carried_tags]
    if LOCATE_BROKER in carried_tags and all(tag != LOCATE_BROKER for tag, _ in wanted):
        wanted += [
            (LOCATE_BROKER, party.tags["448"])
            for party in part.groups.get("453", ())
            if whole_number(party.tags.get("452")) == int(LOCATE_ROLE)
        ]
    found: Tags = {}
    for tag, value in wanted:
        if found.setdefault(tag, value) != value:
            objections.add(tag, "has two values, and only one can go to a venue")
    return found


def _for_side(side: Side, tags: Tags, objections: Objections) -> Carried:
    for tag in CAPACITY_TAGS:
        if tag in tags and tags[tag] not in CAPACITIES[tag]:
            codes = " ".join(sorted(CAPACITIES[tag]))
            objections.add(tag, f"must be one of {codes}, not {quoted(tags[tag])}")
    kept = [tag for tag in tags if side in _SHORT_SALES or tag not in LOCATE_TAGS]
    return tuple([(tag, objections.identifier(tags, tag)) for tag in kept]) or None

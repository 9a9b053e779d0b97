"""Standard fields that would make an order something other than a stock order to work now.

A client that has never heard of the hub expects them to be obeyed. To ignore one would trade what
the client did not ask for, so in the `standard` dialect the order is rejected with a text that
names the field.
"""

import re

from sor_hub.fix.codec import Tags
from sor_hub.fix.faults import quoted, time_in
from sor_hub.fix.upstream.checks import Part
from sor_hub.fix.upstream.sender import Sender
from sor_hub.fix.upstream.values import Objections
from sor_hub.model.orders import Order, Side

# A client's "now" may be a little ahead of the hub's.
_CLOCK_SLACK_US = 1_000_000

_NO_STRATEGY = "the hub works an order at once, to no strategy"
_NO_AUCTION = "the hub takes no part in auctions"
_SHORT_SALES = (Side.SELL_SHORT, Side.SELL_SHORT_EXEMPT)

# By tag: the values that leave it a plain stock order, and what any other value asks for.
_HARMLESS = {
    "167": (
        {"CS", "PS", "WAR", "ETF", "ADR", "DR", "MF", "NONE", "?"},
        "the hub trades stocks only",
    ),
    "63": ({"0"}, "the hub trades for regular settlement only"),
    "423": ({"2"}, "the hub takes a price for each share"),
    "854": ({"0"}, "the hub takes a quantity of shares"),
    "460": ({"5"}, "the hub trades stocks only"),
    "775": ({"0"}, "the hub trades no swaps or contracts for difference"),
    "121": ({"N"}, "the hub trades no currency"),
}
# Fields that only another kind of order has. Some clients send them all, as zeros.
_FOREIGN = {
    **dict.fromkeys(("200", "541", "711"), "the hub trades no futures or options"),
    **dict.fromkeys(("201", "202"), "the hub trades no options"),
    **dict.fromkeys(("218", "223", "232", "236"), "the hub trades no bonds"),
    **dict.fromkeys(("192", "193", "640"), "the hub trades no swaps"),
    **dict.fromkeys(("152", "516"), "the hub takes a quantity of shares"),
    **dict.fromkeys(("847", "848", "849", "957"), _NO_STRATEGY),
    "64": "the hub trades for regular settlement only, and takes no date",
    "78": "the hub takes an allocation after the trade",
    "389": "the hub trades within the limit price, with no discretion",
    "99": "the hub takes no stop orders",
    **dict.fromkeys(("211", "1094"), "the hub takes no pegged orders"),
    **dict.fromkeys(("1100", "1102"), "the hub works an order at once, with no trigger"),
    "1089": "the hub takes fills of any size",
    "1803": _NO_AUCTION,
}
_NO_MULTIPLIER = re.compile(r"0*1?(\.0*)?")
_STOCK_CATEGORIES = "ECRX"  # a CFI code's first letter: equity, fund, right or warrant, unknown
_INSTRUCTIONS = {
    "S": "the hub cannot suspend an order",
    **dict.fromkeys("LMOPRTWady", "the hub takes no pegged orders"),
    **dict.fromkeys("3478Derst", _NO_STRATEGY),
    **dict.fromkeys("09", "the hub takes liquidity"),
    "C": "the hub calls nobody before it trades",
    "h": "the hub trades only by routing to venues",
    "i": _NO_AUCTION,
    "j": "the hub takes fills of any size",
}


def object_to_other_orders(
    sender: Sender, order: Order, message: Part, objections: Objections, at_us: int
) -> None:
    # Each side is read apart, since the message as a whole keeps one value of a repeated tag.
    for part in (message, *message.groups.get("552", ())):
        _object_to_fields(sender, part.tags, objections, at_us)
    if not _NO_MULTIPLIER.fullmatch(message.tags.get("231", "1")):
        objections.add("231", "must be 1: the hub takes a quantity of shares")
    if message.tags.get("114", "N") != "N" and (order.seller or order).side in _SHORT_SALES:
        objections.add("114", "must be N in a short sale: the hub locates no stock")


def _object_to_fields(sender: Sender, tags: Tags, objections: Objections, at_us: int) -> None:
    def refuse(tag: str, why: str) -> None:
        objections.add(tag, f"cannot be {quoted(tags[tag])}: {why}")

    for tag, (values, why) in _HARMLESS.items():
        if tag in tags and tags[tag] not in values:
            refuse(tag, why)
    for tag, why in _FOREIGN.items():
        if tags.get(tag, "").strip("0."):
            refuse(tag, why)
    if tags.get("461", "E")[0] not in _STOCK_CATEGORIES:
        refuse("461", "the hub trades stocks only")
    for code in tags.get("18", ""):
        if code in _INSTRUCTIONS:
            refuse("18", _INSTRUCTIONS[code])
    for tag in ("15", "120"):
        if tags.get(tag, sender.currency).upper() != sender.currency.upper():
            refuse(tag, f"this session trades in {sender.currency}")
    if tags.get("128", sender.hub_comp_id) != sender.hub_comp_id:
        refuse("128", f"the hub is {sender.hub_comp_id}, and passes no order on to a named firm")
    if "168" in tags and time_in(tags, "168") > at_us + _CLOCK_SLACK_US:
        refuse("168", "the hub works an order at once")
    if "126" in tags and time_in(tags, "126") < at_us - _CLOCK_SLACK_US:
        refuse("126", "that time has passed")

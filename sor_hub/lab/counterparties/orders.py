"""The singles and crosses that an engine sends."""

from msgspec import Struct

from sor_hub.lab.counterparties.session import now_text
from sor_hub.model.orders import Service, Side

SIDE_CODES = {Side.BUY: "1", Side.SELL: "2", Side.SELL_SHORT: "5", Side.SELL_SHORT_EXEMPT: "6"}


class Request(Struct, frozen=True, gc=False):
    """One order. Numbers are decimal text. For a cross, `side` is the seller's."""

    reference: str  # the ClOrdID, or a cross's CrossID
    service: Service
    symbol: str
    side: Side
    quantity: str
    price: str
    business_unit: str
    seller_unit: str = ""
    give_up: str = ""
    account: str = ""
    exchange_order_id: str = ""
    all_or_none: bool = False
    qcc: bool = False
    venue: str = ""  # an application's cross may name one
    low_urgency: bool = False


def encode(request: Request, version: str = "FIX.4.4") -> tuple[str, str]:
    """The message's type and body."""
    old = version == "FIX.4.2"
    parties = _parties(request.business_unit, request.give_up)
    if old:
        firms = (
            ("109", request.business_unit),
            ("439", request.give_up),
            ("76", request.seller_unit),
        )
        parties = "21=1\x01" + "".join(f"{tag}={name}\x01" for tag, name in firms if name)
    account = f"1={request.account}\x01" if request.account else ""
    second_id = f"526={request.exchange_order_id}\x01" if request.exchange_order_id else ""
    quantity = f"38={request.quantity}\x01"
    terms = f"55={request.symbol}\x0160={now_text()}\x0140=2\x0144={request.price}\x01"
    if request.qcc:
        terms += "20002=Y\x01"
    side, reference = SIDE_CODES[request.side], request.reference
    if request.venue:
        terms += f"100={request.venue}\x01"
    if request.service is Service.CROSS and old:
        side = "8" if request.side is Side.SELL else "9"
    elif request.service is Service.CROSS:
        return "s", (
            f"548={reference}\x01549=1\x01550=0\x01552=2\x01"
            f"54=1\x0111={reference}-B\x01{second_id}{parties}{account}{quantity}"
            f"54={side}\x0111={reference}-S\x01{_parties(request.seller_unit)}{quantity}"
            f"{terms}"
        )
    if request.all_or_none:
        terms += "59=4\x01"
    if request.low_urgency:
        terms += "20003=L\x01"
    if request.service is Service.PING:
        terms += "20001=P\x01"
    return "D", f"11={reference}\x01{second_id}{parties}{account}54={side}\x01{quantity}{terms}"


def _parties(business_unit: str, give_up: str = "") -> str:
    unit = f"448={business_unit}\x01447=D\x01452=1\x01" if business_unit else ""
    if give_up:
        return f"453={2 if unit else 1}\x01{unit}448={give_up}\x01447=D\x01452=14\x01"
    return unit and f"453=1\x01{unit}"

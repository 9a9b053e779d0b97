"""An order at a strict venue, and its reports in that venue's own forms."""

import itertools
import secrets
from dataclasses import dataclass
from decimal import Decimal

from sor_hub.fix.codec import SOH, wire_text
from sor_hub.lab.counterparties.session import Message, now_text
from sor_hub.lab.counterparties.strict.line import Line, fields
from sor_hub.lab.counterparties.strict.rules import Fault
from sor_hub.model.numbers import ZERO, average_price, decimal_text

NEW, PART_FILLED, FILLED, CANCELLED, PENDING_CANCEL, REJECTED, PENDING_NEW = "012468A"
FEE_TO_REMOVE, FEE_TO_ADD = Decimal("0.003"), Decimal("-0.002")  # dollars a share
_DEFAULT_MPID = "FIRM"


@dataclass
class Order:
    line: Line
    terms: Message
    order_id: str
    status: str = NEW
    leaves: int = 0
    filled: int = 0
    value: Decimal = ZERO
    held: list[Message] | None = None  # while it is held: the cancels that wait behind it
    cut_off: bool = False  # its line went down, with cancel on disconnect

    @property
    def id(self) -> str:
        return self.terms.get("11") or "NONE"


@dataclass
class Fill:
    cl_ord_id: str
    exec_id: str
    quantity: int
    price: Decimal
    at: str
    exec_type: str
    marks: str  # its liquidity and fee fields
    busted: bool = False


class Reporter:
    def __init__(self) -> None:
        run = secrets.token_hex(3).upper()  # ExecIDs must not come round again after a restart
        self._exec_ids = (f"{run}{n}{case}" for n in itertools.count(1) for case in "aA")
        self.numbers = map(str, itertools.count(secrets.randbelow(10**6) * 10**9 + 1))

    def state(self, order: Order, status: str, extra: str = "", request: str = "") -> None:
        last = f"32=0{SOH}31=0{SOH}" if order.line.version == "FIX.4.2" else ""
        self._report(order, status, status, last + extra, request=request)

    def rejected(self, order: Order, fault: Fault) -> None:
        replies = order.line.rules.replies
        keys = (f"no {fault.tag}" if fault.tag not in order.terms else "", fault.tag)
        code = next((replies.codes[key] for key in keys if key and key in replies.codes), None)
        words = wire_text(fault.words)
        extra = fields(replies.rejected, code=code or replies.codes[""], words=words)
        self.state(order, REJECTED, extra)

    def cancel_rejected(self, line: Line, request: Message, order: Order | None, why: str) -> None:
        replies = line.rules.replies
        body = fields(
            "11={id}|41={original}|434=1|" + (replies.too_late if order else replies.unknown),
            id=request["11"],
            original=request["41"],
            order_id=order and order.order_id,
            status=order and order.status,
            words=wire_text(why),
            now=now_text(),
        )
        line.send("9", _deliver_to(line, request) + body)

    def filled(self, order: Order, quantity: int, price: Decimal, *, added: bool) -> Fill:
        rules = order.line.rules
        marks = fields(
            rules.replies.added if added else rules.replies.removed,
            venue=rules.comp_id,
            match=next(self.numbers),
            fee=decimal_text(quantity * (FEE_TO_ADD if added else FEE_TO_REMOVE)),
        )
        exec_type = order.status if rules.version == "FIX.4.2" else "F"
        exec_id, at = self._report(order, exec_type, order.status, _last(quantity, price) + marks)
        return Fill(order.id, exec_id, quantity, price, at, exec_type, marks)

    def changed(self, order: Order, fill: Fill, to: tuple[int, Decimal] | None) -> None:
        """A bust, or a correction `to` a quantity and a price."""
        form, trans_type = order.line.rules.replies.bust, "2" if to else "1"
        about, original = f"19={fill.exec_id}{SOH}", _last(fill.quantity, fill.price)
        if form == "UCC":
            body = fields(
                "11={order.id}|17={id}|{about}20={trans_type}|37={order.order_id}|{echo}"
                "{original}42={fill.at}|60={now}|" + ("9620={price}|" if to else ""),
                order=order,
                id=next(self._exec_ids),
                about=about,
                trans_type=trans_type,
                echo=_echo(order, "54 55 65") + _only(fill.marks, "382 375 9730 9882"),
                original=original,
                fill=fill,
                now=now_text(),
                price=to and decimal_text(to[1]),
            )
            order.line.send("UCC", _deliver_to(order.line, order.terms) + body)
        elif form == "150=H":
            extra = about + (_last(*to) if to else "") + _only(fill.marks, "880 1151")
            status = FILLED if order.status == FILLED else PART_FILLED
            self._report(order, "G" if to else "H", status, extra)
        else:
            extra = about + (_last(*to) if to else original) + fill.marks
            self._report(order, fill.exec_type, order.status, extra, trans_type=trans_type)

    def _report(
        self,
        order: Order,
        exec_type: str,
        status: str,
        extra: str,
        *,
        request: str = "",
        trans_type: str = "0",
    ) -> tuple[str, str]:
        line, replies = order.line, order.line.rules.replies
        exec_id, now = next(self._exec_ids), now_text()
        body = fields(
            "37={order.order_id}|11={id}|"
            + ("41={order.id}|" if request else "")
            + "17={exec_id}|"
            + ("20={trans_type}|" if line.version == "FIX.4.2" else "")
            + "150={exec_type}|39={status}|{echo}151={order.leaves}|14={order.filled}|"
            + ("6={average}|" if replies.average_price else "")
            + "60={now}|{extra}"
            + replies.every,
            order=order,
            id=request or order.id,
            exec_id=exec_id,
            trans_type=trans_type,
            exec_type=exec_type,
            status=status,
            echo=_echo(order, replies.echoed),
            average=decimal_text(average_price(order.value, Decimal(order.filled))),
            now=now,
            extra=extra,
            throttled=int(line.throttled),
            mpid=order.terms.get("448") or order.terms.get("115") or _DEFAULT_MPID,
        )
        line.send("8", _deliver_to(line, order.terms) + body)
        return exec_id, now


def _deliver_to(line: Line, request: Message) -> str:
    firm = request.get("115") if "115" in line.rules.header.defined else None
    return f"128={firm}{SOH}" if firm else ""


def _echo(order: Order, tags: str) -> str:
    return "".join(f"{tag}={order.terms[tag]}{SOH}" for tag in tags.split() if order.terms.get(tag))


def _only(marks: str, tags: str) -> str:
    wanted = tags.split()
    return "".join(each + SOH for each in marks.split(SOH) if each.partition("=")[0] in wanted)


def _last(quantity: int, price: Decimal) -> str:
    return f"32={quantity}{SOH}31={decimal_text(price)}{SOH}"

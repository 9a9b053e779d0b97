"""A FIX log, such as a drop copy's, a message at a time."""

import re
from collections.abc import Iterator
from typing import BinaryIO

from control_panel.reconcile.columns import EXEC_TYPES, SIDES
from control_panel.reconcile.dates import Calendar, sortable_clock
from control_panel.reconcile.records import Kind, Line, Remarks, Stamp, slice_named
from sor_hub.config.faults import quoted
from sor_hub.config.text import PIECE_CHARS, stream_lines
from sor_hub.model.config import Config
from sor_hub.model.numbers import decimal_text, parse_decimal

_MARK = r"( ?\| ?|\x01|\^A|\\x01|\\u0001|<SOH>|\u2401)"
START = re.compile(rf"8=FIXT?\.[0-9]\.[0-9]{_MARK}")
_BY_TRANS_TYPE = {"1": Kind.BUST, "2": Kind.CORRECTION, "3": Kind.OTHER}
_STRAY_REPORT = re.compile(r"(?<![0-9])(?:35=8|150=[F12GH])(?![0-9])")
_STRAY_FIELD = re.compile(rf"{_MARK}(?:10|17|19|31|32|150)=|(?<![0-9])8=F[IXT.0-9]*$")
_MESSAGE_TYPE = re.compile("[0-9A-Za-z]{1,4}")
_BROKEN = "a message is cut short, or has lost its start, 8=FIX"

Tags = dict[str, str]


def fix_lines(
    file: BinaryIO, config: Config, venue: str, calendar: Calendar, remarks: Remarks
) -> Iterator[tuple[Line, Stamp | None]]:
    options = config.venues[venue].options if venue in config.venues else {}
    comp_ids = {
        each.options.get("target_comp_id") or name: name for name, each in config.venues.items()
    }
    comp_ids[options.get("target_comp_id") or venue] = venue
    own_type, price_tag = options.get("bust_message") or "UCC", options.get("corrected_price_tag")
    others: set[str] = set()
    has_own = False
    for number, tags in _messages(file, remarks):
        sender = tags.get("49", "")
        if sender == config.hub.comp_id:
            continue
        if comp_ids.get(sender, venue) != venue:
            others.add(comp_ids[sender])
            remarks.counts["Messages from other venues, passed over"] += 1
            continue
        has_own = True
        try:
            line = _line(number, tags, own_type, str(price_tag or 31))
            moment = tags.get("60") or tags.get("52")
            if line.kind == Kind.FILL and tags.get("75"):
                yield line, calendar.stamp(tags["75"], is_day=True)
            elif tags.get("35") in ("8", own_type):
                yield line, calendar.stamp(moment, utc=True) if moment else None
        except ValueError as error:
            raise remarks.refusal(str(error), f"line {number}") from None
    if not has_own:
        senders = ", ".join(sorted(others)) or "the hub"
        whose = "it is another venue's: " if others else ""
        raise remarks.refusal(f"{whose}its messages are from {senders}, and none is from {venue}")


def _messages(file: BinaryIO, remarks: Remarks) -> Iterator[tuple[int, Tags]]:
    number, text = 1, ""
    for piece in stream_lines(file, remarks.source):
        text, at = text + piece, 0
        goes_on = len(piece) >= PIECE_CHARS - 1 and not piece.endswith("\n")
        while start := START.search(text, at):
            if _STRAY_FIELD.search(text[at : start.start()]):
                raise remarks.refusal(_BROKEN, f"line {number}")
            mark = start[1]
            end = text.find(f"{mark}10=", start.end())
            if end < 0 and goes_on and len(text) - start.start() < PIECE_CHARS:
                break
            body = text[start.end() : end]
            if end < 0 or body.count(f"{mark}35=") > 1:
                message = "a message is cut short, or holds another: it must end with its tag 10"
                raise remarks.refusal(message, f"line {number}")
            # Taken in reverse, so that of two fields with one tag the first is kept.
            fields = (field.partition("=") for field in reversed(body.split(mark)))
            yield number, {tag: value.strip() for tag, _, value in fields}
            at = end + len(mark)
        is_stray = _STRAY_FIELD.search(text, at) or (not at and _STRAY_REPORT.search(text))
        if is_stray and not goes_on:
            raise remarks.refusal(_BROKEN, f"line {number}")
        text = text[at:][-PIECE_CHARS:] if goes_on else ""
        number += not goes_on


def _line(number: int, tags: Tags, own_type: str, price_tag: str) -> Line:
    kind = _kind(tags, own_type, price_tag)
    if kind is Kind.OTHER:
        return Line(number, kind)
    quantity = _number(tags, "32")
    price = _number(tags, price_tag if kind is Kind.CORRECTION and price_tag in tags else "31")
    if kind is Kind.CORRECTION and quantity == "0":
        kind = Kind.BUST
    if kind is not Kind.BUST and not (quantity.strip("0") and price.strip("0")):
        raise ValueError("a fill or a correction needs LastQty (32) and LastPx (31)")
    ids = [tags[tag] for tag in ("11", "41", "548") if tags.get(tag)]
    if not (ids or tags.get("17") or tags.get("19") or tags.get("37")):
        raise ValueError("it has no ExecID and names no order")
    side = SIDES.get(tags["54"].lower()) if tags.get("54") else ""
    if side is None:
        raise ValueError(f"{quoted(tags['54'])} is not a Side (54)")
    return Line(
        number,
        kind,
        tags.get("17", ""),
        "" if kind is Kind.FILL else tags.get("19", ""),
        next(filter(slice_named, ids), ids[0] if ids else ""),
        tags.get("37", ""),
        tags.get("55", "").removeprefix("[N/A]"),
        tags.get("65"),
        side,
        quantity,
        price,
        "" if kind is Kind.FILL else sortable_clock(tags.get("60", "")),
    )


def _kind(tags: Tags, own_type: str, price_tag: str) -> Kind:
    message_type, by_trans_type = tags.get("35"), _BY_TRANS_TYPE.get(tags.get("20", ""))
    if message_type == own_type:
        corrects = price_tag != "31" and _number(tags, price_tag).strip("0")
        return by_trans_type or (Kind.CORRECTION if corrects else Kind.BUST)
    if message_type == "AE":
        raise ValueError("TradeCaptureReports (35=AE) are not read: use the ExecutionReports")
    if message_type != "8":
        is_garbled = not _MESSAGE_TYPE.fullmatch(message_type or "")
        if "150" in tags or (is_garbled and ("17" in tags or "32" in tags)):
            raise ValueError("it has a report's fields, and its MsgType (35) is not 8")
        return Kind.OTHER
    code = tags.get("150") or tags.get("39", "")
    kind = Kind.OTHER if code == "I" else by_trans_type or EXEC_TYPES.get(code.lower())
    if kind is None:
        raise ValueError(f"{quoted(code)} is not an ExecType (150)")
    # The report that ends an order may repeat its last fill, or be the only word of it.
    # With no ExecType, a fill that meets a cancel or a replace has that for its OrdStatus.
    may_fill = code in ("3", "4", "C") or (code in ("5", "6", "E") and "150" not in tags)
    if may_fill and not by_trans_type:
        has_fill = all(_number(tags, tag).strip("0") for tag in ("32", "31"))
        return Kind.LAST if has_fill else Kind.OTHER
    return kind


def _number(tags: Tags, tag: str) -> str:
    if not (text := tags.get(tag)):
        return ""
    if (value := parse_decimal(text)) < 0:
        raise ValueError(f"tag {tag} is negative")
    return decimal_text(value)

"""The hub's requests as FIX messages. What depends on the options alone is worked out once."""

import re
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

from sor_generic_fix.carrying import Carrier, exempt_rule_80a
from sor_generic_fix.options import PARTY_ID, GenericFixOptions, split_field
from sor_hub.plugin import (
    HEADER_TAGS,
    Allocate,
    AllocationAction,
    BreakFill,
    CancelSlice,
    FixMessage,
    QuerySlice,
    Side,
    SliceOrder,
    VenueRequest,
    decimal_text,
    short_id,
    transact_time,
)

Fields = list[tuple[str, str]]

_SIDES = {Side.BUY: "1", Side.SELL: "2", Side.SELL_SHORT: "5", Side.SELL_SHORT_EXEMPT: "6"}
_ACTIONS = {AllocationAction.NEW: "0", AllocationAction.REPLACE: "1", AllocationAction.CANCEL: "2"}
# In a NewOrderCross, an option's value for one of these goes in each side.
_SIDE_DEFAULTS = (
    "229",
    "75",
    "1",
    "660",
    "581",
    "12",
    "13",
    "528",
    "529",
    "582",
    "58",
    "77",
    "203",
)
# The fields of a side, in the order that the standard gives. A venue's own tags follow them.
_SIDE_ORDER = (
    "526", "583", "453", "229", "75", "1", "660", "581", "589", "590", "591", "70", "854", "38",
    "12", "13", "479", "497", "528", "529", "1724", "1725", "1726", "1091", "582", "121", "120",
    "775", "58", "77", "203", "544", "635", "377", "659", "962",
)  # fmt: skip
_FIRST_USER_TAG = 5000
_LOCATE_ROLE = "8"
_LOCATE_TAGS = ("114", "1688", "5700")
_SYMBOL = re.compile(r"([A-Za-z]+)(.*)", re.DOTALL)


@lru_cache(maxsize=16_384)
def _symbol(symbol: str, with_separator: bool) -> tuple[tuple[str, str], ...]:
    match = _SYMBOL.fullmatch(symbol)
    if match is None:  # it starts with no letter, and tag 55 cannot be empty
        return (("55", symbol),)
    suffix = match[2] if with_separator else match[2][1:]
    return (("55", match[1]), ("65", suffix)) if suffix else (("55", match[1]),)


def _present(*fields: tuple[str, str | int | None]) -> Fields:
    return [(tag, str(value)) for tag, value in fields if value not in (None, "")]


def _overlaid(fields: Fields, carried: dict[str, str]) -> Fields:
    if not carried.keys().isdisjoint(dict(fields)):
        fields = [field for field in fields if field[0] not in carried]
    return [*fields, *carried.items()]


def _is_a_sides(tag: str) -> bool:
    return tag in _SIDE_ORDER or tag == "448" or int(tag) >= _FIRST_USER_TAG


class Encoder:
    def __init__(self, options: GenericFixOptions) -> None:
        self._options = options
        self._has_parties = options.version != "FIX.4.2"  # And NewOrderCross too.
        self._nasdaq = options.suffix == "nasdaq"
        self._mpid_tag = str(options.mpid_tag)
        self._extra = {str(tag): value for tag, value in options.extra_tags.items()}
        self._extra |= _present(("528", options.capacity))
        self._routing = [field for field in self._extra.items() if field[0] in HEADER_TAGS]
        self._constant = _present(
            ("21", "1"),
            ("40", "2"),
            ("47", options.rule_80a),
            ("100", options.ex_destination),
            ("167", options.security_type),
            *self._extra.items(),
        )
        self._omitted = {kind: set(map(str, tags)) for kind, tags in options.omit_tags.items()}
        self._added = {
            kind: list(map(split_field, each)) for kind, each in options.add_tags.items()
        }
        self._post_only = [(str(tag), value) for tag, value in options.post_only_tags.items()]
        self._id: Callable[[str], str] = short_id if options.short_ids else str
        self._now = partial(transact_time, options.timestamp_digits)
        self._cross_constant = [field for field in self._constant if field[0] not in _SIDE_DEFAULTS]
        self._immediate = _present(("59", "3"), ("18", options.exec_inst))
        locate = ("114", options.locate_required)
        self._short_sale = {
            Side.SELL_SHORT: _present(locate),
            Side.SELL_SHORT_EXEMPT: _present(locate, ("1688", options.short_exempt_reason)),
        }
        self._carrier = Carrier(options.carry_tags, options.plain_capacity)
        self._contra_carrier = Carrier(options.contra_carry_tags, options.plain_capacity)

    def encode(self, request: VenueRequest) -> FixMessage:
        message = self._standard(request)
        kind: Any = message.type
        if kind not in self._omitted and kind not in self._added:
            return message
        omitted = self._omitted.get(kind, ())
        fields = [field for field in message.fields if field[0] not in omitted]
        # A post-only order may already have its own value for one of these.
        tags = {tag for tag, _ in fields}
        fields += [field for field in self._added.get(kind, ()) if field[0] not in tags]
        return FixMessage(kind, fields)

    def _standard(self, request: VenueRequest) -> FixMessage:
        if isinstance(request, SliceOrder):
            if request.seller_side is not None and self._has_parties:
                return self._cross(request, request.seller_side)
            return self._single(request)
        if isinstance(request, CancelSlice):
            return self._cancel(request)
        if isinstance(request, QuerySlice):
            return self._query(request)
        if isinstance(request, BreakFill):
            return self._dont_know(request)
        return self._allocation(request)

    def _instrument(self, about: SliceOrder | Allocate) -> Sequence[tuple[str, str]]:
        if about.venue_symbol is None:
            return _symbol(about.symbol, self._nasdaq)
        symbol = ("55", about.venue_symbol)
        return (symbol, ("65", about.venue_suffix)) if about.venue_suffix else (symbol,)

    def _party(self, mpid: str) -> Fields:
        return [("453", "1"), ("448", mpid), ("447", self._options.party_id_source), ("452", "1")]

    def _member(self, mpid: str) -> Fields:
        return self._party(mpid) if self._options.mpid_tag == PARTY_ID else [(self._mpid_tag, mpid)]

    def _single(self, order: SliceOrder) -> FixMessage:
        fields = [
            ("11", self._id(order.slice_id)),
            *self._member(order.mpid),
            ("54", self._side(order)),
            ("38", decimal_text(order.quantity)),
            *self._terms(order),
            *self._constant,
        ]
        if order.seller_mpid is not None:
            fields.append((str(self._options.contra_mpid_tag), order.seller_mpid))
        if order.carried or order.seller_side:
            is_cross = order.seller_side is not None
            carried = (
                self._carried_in_cross(order) if is_cross else self._carrier.fields(order.carried)
            )
            broker = carried.pop("448", None)
            fields = self._with_locate_party(_overlaid(fields, carried), broker)
        return FixMessage("D", fields)

    def _carried_in_cross(self, order: SliceOrder) -> dict[str, str]:
        """A 4.2 cross has the buyer's fields and the seller's locate, and then the contra tags."""
        contra = self._options.contra_carry_tags
        locate = [
            (tag, value)
            for tag, value in order.seller_carried or ()
            if tag in _LOCATE_TAGS and int(tag) not in contra
        ]
        carried = self._carrier.fields((*(order.carried or ()), *locate))
        carried |= self._contra_carrier.fields(order.seller_carried)
        if order.seller_side is Side.SELL_SHORT_EXEMPT and self._options.exempt_in_rule_80a:
            default = self._options.rule_80a or self._extra.get("47")
            carried["47"] = exempt_rule_80a(order.seller_carried, default)
        return carried

    def _with_locate_party(self, fields: Fields, broker: str | None) -> Fields:
        if broker is None:
            return fields
        party = [("448", broker), ("447", self._options.party_id_source), ("452", _LOCATE_ROLE)]
        if ("453", "1") not in fields:
            return [*fields, ("453", "1"), *party]
        start = fields.index(("453", "1"))
        end = start + len(self._party(""))
        return [*fields[:start], ("453", "2"), *fields[start + 1 : end], *party, *fields[end:]]

    def _cross(self, order: SliceOrder, seller_side: Side) -> FixMessage:
        fields = [("548", self._id(order.slice_id)), ("549", "1"), ("550", "0"), ("552", "2")]
        buyer, seller = map(self._carrier.fields, (order.carried, order.seller_carried))
        # The body has room for one value of a tag, which is the buyer's if both sides have one.
        either = seller | buyer
        in_sides = [tag for tag in either if _is_a_sides(tag)]
        for side, side_id, mpid, carried in (
            (order.side, order.buyer_id, order.mpid, buyer),
            (seller_side, order.seller_id, order.seller_mpid or "", seller),
        ):
            own = {
                tag: self._extra[tag] for tag in (*_SIDE_DEFAULTS, *in_sides) if tag in self._extra
            }
            own |= {tag: carried[tag] for tag in in_sides if tag in carried}
            own["38"] = decimal_text(order.quantity)
            parties = self._with_locate_party(self._party(mpid), own.pop("448", None))
            fields += [("54", _SIDES[side]), ("11", self._id(side_id))]
            for tag in _SIDE_ORDER:
                if tag == "453":
                    fields += parties
                elif tag in own:
                    fields.append((tag, own.pop(tag)))
            fields += own.items()
        body = [*self._terms(order), *self._cross_constant]
        if either:
            body = [field for field in _overlaid(body, either) if field[0] not in in_sides]
        return FixMessage("s", fields + body)

    def _terms(self, order: SliceOrder) -> Fields:
        is_plain = not (order.post_only or order.all_or_none or order.day_order)
        fields = [
            *self._instrument(order),
            ("44", decimal_text(order.price)),
            ("60", self._now()),
            *(self._immediate if is_plain else self._lifetime(order)),
            *self._short_sale.get(order.seller_side or order.side, ()),
        ]
        if order.qcc and self._options.qcc_tag:
            fields.append((str(self._options.qcc_tag), self._options.qcc_value))
        return fields

    def _lifetime(self, order: SliceOrder) -> Fields:
        instructions = self._options.exec_inst
        if order.post_only:
            marks = dict(self._post_only or [("18", "6")])
            wanted = f"{instructions or ''} {marks.pop('18', '')} {'G' * order.all_or_none}".split()
            return _present(("59", "0"), ("18", " ".join(dict.fromkeys(wanted))), *marks.items())
        if order.day_order:
            return _present(("59", "0"), ("18", instructions))
        if self._options.aon == "min_qty":
            return [*self._immediate, ("110", decimal_text(order.quantity))]
        return _present(("59", "4"), ("18", instructions))

    def _side(self, order: SliceOrder) -> str:
        """The Side (54) of a slice.

        In FIX 4.2 a cross is one order, with a Side of its own. In FIX 4.4, a later message about a
        cross names it by its buy side.
        """
        if order.seller_side is None or self._has_parties:
            return _SIDES[order.side]
        if order.seller_side is Side.SELL_SHORT_EXEMPT:
            return self._options.exempt_cross_side
        return "8" if order.seller_side is Side.SELL else "9"

    def _cl_ord_id(self, order: SliceOrder) -> str:
        by_side = order.seller_side and self._has_parties
        return self._id(order.buyer_id if by_side else order.slice_id)

    def _about(self, order: SliceOrder, order_id: str) -> Fields:
        return [
            *self._routing,
            *_present(("37", order_id)),
            *self._member(order.mpid),
            *self._instrument(order),
            ("54", self._side(order)),
        ]

    def _cancel(self, request: CancelSlice) -> FixMessage:
        order = request.slice
        ids = [("11", self._id(request.request_id)), ("41", self._cl_ord_id(order))]
        terms = [("38", decimal_text(order.quantity)), ("60", self._now())]
        return FixMessage("F", [*ids, *self._about(order, request.order_id), *terms])

    def _query(self, request: QuerySlice) -> FixMessage:
        about = self._about(request.slice, request.order_id)
        return FixMessage("H", [("11", self._cl_ord_id(request.slice)), *about])

    def _on_behalf_of(self, mpid: str) -> Fields:
        """The header fields that name the member, for a message whose body cannot."""
        in_header = self._mpid_tag in HEADER_TAGS
        return [*self._routing, (self._mpid_tag, mpid)] if in_header else self._routing

    def _dont_know(self, request: BreakFill) -> FixMessage:
        order, execution = request.slice, request.execution
        side, mpid = self._side(order), order.mpid
        if request.sell_side and order.seller_side is not None:
            side, mpid = _SIDES[order.seller_side], order.seller_mpid or mpid
        fields = [
            *self._on_behalf_of(mpid),
            ("37", execution.order_id or "NONE"),
            ("17", execution.exec_id),
            ("127", "Z"),
            *self._instrument(order),
            ("54", side),
            ("38", decimal_text(order.quantity)),
            ("32", decimal_text(execution.quantity)),
            ("31", decimal_text(execution.price)),
            *_present(("58", request.text)),
        ]
        return FixMessage("Q", fields)

    def _allocation(self, request: Allocate) -> FixMessage:
        fields = [
            *self._on_behalf_of(request.mpid),
            ("70", request.alloc_id),
            ("71", _ACTIONS[request.action]),
            *_present(("72", request.ref_alloc_id)),
        ]
        if self._has_parties:
            fields += [("626", "2"), ("857", "1" if request.executions else "0")]
            if request.action is not AllocationAction.NEW:
                fields.append(("796", "99"))
            fields += self._party(request.mpid)
        # A 4.4 venue knows a cross by the ClOrdID of each side.
        side_mark = ("B" if request.side is Side.BUY else "X") * (
            request.cross and self._has_parties
        )
        orders = {self._id(e.slice_id + side_mark): e.order_id for e in request.executions}
        fields += _group("73", [_present(("11", id_), ("37", at)) for id_, at in orders.items()])
        executions = [
            [("32", decimal_text(e.quantity)), ("17", e.exec_id), ("31", decimal_text(e.price))]
            for e in request.executions
        ]
        fields += [
            *_group("124", executions),
            ("54", _SIDES[request.side]),
            *self._instrument(request),
            ("53", decimal_text(request.quantity)),
            ("6", decimal_text(request.average_price)),
            ("75", request.trade_date.strftime("%Y%m%d")),
            ("60", self._now()),
        ]
        # A 4.2 allocation has room for ClientID in each account's entry, and nowhere else.
        client = (
            [("109", request.mpid)] if self._mpid_tag == "109" and not self._has_parties else []
        )
        shares = [
            [("79", share.account), ("80", decimal_text(share.quantity)), *client]
            for share in request.shares
        ]
        return FixMessage("J", fields + _group("78", shares))


def _group(count_tag: str, entries: list[Fields]) -> Fields:
    if not entries:
        return []
    return [(count_tag, str(len(entries))), *(field for entry in entries for field in entry)]

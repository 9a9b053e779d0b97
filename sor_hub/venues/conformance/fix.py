"""Checks of a `FixVenuePlugin`, against a venue that speaks standard FIX. No socket is opened."""

from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from itertools import product

from msgspec.structs import replace

from sor_hub.plugin import (
    Accepted,
    BreakFill,
    Busted,
    CancelSlice,
    Corrected,
    Ended,
    Execution,
    Filled,
    FixMessage,
    FixOptions,
    FixVenuePlugin,
    QuerySlice,
    Rejected,
    Side,
    Unreadable,
    VenueReport,
    VenueRequest,
    decimal_text,
)
from sor_hub.venues.conformance.kit import (
    Failed,
    Result,
    Samples,
    Skipped,
    judge,
    only,
    require,
    require_prompt,
)
from sor_hub.venues.loader import describe
from sor_hub.venues.rendering import RESENT_TYPES, render
from sor_hub.venues.reports import checked

_VARYING = ("60", "52")  # times
_ONCE_IN_AN_ORDER = ("11", "18", "21", "38", "40", "44", "54", "55", "59", "60", "65", "110")


class Bench:
    """A new instance of the plugin, and the venue's side of one slice."""

    def __init__(self, kind: type[FixVenuePlugin], options: FixOptions, samples: Samples) -> None:
        self.plugin = kind(options)
        self.samples = samples
        self.order = samples.order()
        self.fix42 = options.version == "FIX.4.2"

    def encode(self, request: VenueRequest) -> FixMessage | None:
        message = self.plugin.encode(request)
        if message is not None:
            render(message)
            tags = [tag for tag, _ in message.fields] if message.type == "D" else []
            for tag in _ONCE_IN_AN_ORDER:
                require(tags.count(tag) < 2, f"tag {tag} is repeated in {message.raw}")
        return message

    def values(self, request: VenueRequest) -> list[str]:
        message = self.encode(request)
        if message is None:
            raise Skipped(f"it does not send this {type(request).__name__}")
        return [value for tag, value in message.fields if tag not in _VARYING]

    def decode(self, message: FixMessage) -> list[VenueReport]:
        reports = []
        for report in self.plugin.decode(message):
            reports.append(result := checked(report))
            if isinstance(result, Unreadable) and not isinstance(report, Unreadable):
                raise Failed(f"the hub cannot take its report: {result.problem}")
        return reports

    def report(self, changes: dict[str, str]) -> FixMessage:
        """An ExecutionReport for 80 of the slice's 200, with `changes`. "" leaves a tag out."""
        price = decimal_text(self.order.price)
        tags = {
            "34": "7", "37": "V1", "11": self.order.slice_id, "17": "E1",
            "20": "0" if self.fix42 else "", "150": "1" if self.fix42 else "F", "39": "1",
            "55": self.order.symbol, "54": "1", "38": "200", "32": "80", "31": price,
            "151": "120", "14": "80", "6": price,
        }  # fmt: skip
        return FixMessage("8", [field for field in (tags | changes).items() if field[1]])

    def hear(self, changes: dict[str, str]) -> list[VenueReport]:
        return self.decode(self.report(changes))

    def sent(self) -> "Bench":
        self.encode(self.order)
        return self

    def require_the_fill(self, reports: list[VenueReport]) -> Filled:
        fills = only(reports, Filled)
        require(len(fills) == 1, f"expected one Filled, and got {reports}")
        terms = (fills[0].quantity, fills[0].price)
        require(
            terms == (Decimal(80), self.order.price), f"80 were filled, and it reported {fills[0]}"
        )
        require(fills[0].slice_id == self.order.slice_id, f"{fills[0]} names another slice")
        return fills[0]


def _slice(bench: Bench) -> None:
    """a slice carries its id, quantity and MPID"""
    message = bench.encode(bench.order)
    if message is None:
        raise Failed("encode returned None for a plain slice")
    require(
        message.type not in RESENT_TYPES, f"the hub would resend a slice sent as {message.type}"
    )
    values = [value for _, value in message.fields]
    for wanted in (bench.order.slice_id, "200", bench.order.mpid):
        require(any(wanted in value for value in values), f"{wanted} is not in {message.raw}")


def _prices(bench: Bench) -> None:
    """prices go out exact, with no exponent"""
    for price in ("10.25", "0.00000019", "123456789.12345678"):
        values = bench.values(replace(bench.order, price=Decimal(price)))
        require(price in (value.rstrip("0") for value in values), f"{price} is not in {values}")


def _terms(bench: Bench) -> None:
    """side, symbol, all-or-none and post-only each change the message"""
    order = bench.order
    plain = bench.values(order)
    variants = {
        "a sale": replace(order, side=Side.SELL),
        "another symbol": replace(order, symbol=f"{order.symbol}.B"),
        "a post-only slice": replace(order, post_only=True),
    }
    if bench.plugin.all_or_none:
        variants["an all-or-none slice"] = replace(order, all_or_none=True)
    for name, variant in variants.items():
        if bench.encode(variant) is not None:
            require(bench.values(variant) != plain, f"{name} goes out like any other")


def _cross(bench: Bench) -> None:
    """a cross names both members"""
    values = bench.values(replace(bench.order, seller_side=Side.SELL, seller_mpid="SELR"))
    require({bench.order.mpid, "SELR"} <= set(values), f"an MPID is not in {values}")


def _other_requests(bench: Bench) -> None:
    """a cancel, query, break or allocation is no new order"""
    order = bench.order
    new_order = bench.encode(order)
    execution = Execution(order.slice_id, "V1", "E1", Decimal(80), order.price)
    for request in (
        CancelSlice(order, f"{order.slice_id}C1", ""),
        QuerySlice(order, "V1"),
        BreakFill(order, execution, "refused"),
        bench.samples.allocation(order, execution),
    ):
        if (message := bench.encode(request)) and new_order:
            require(message.type != new_order.type, f"{type(request).__name__} goes as a slice")


def _fill(bench: Bench) -> None:
    """a part fill gives its quantity and price, and leaves the slice live"""
    reports = bench.sent().hear({})
    ended = bench.require_the_fill(reports).final or only(reports, Ended)
    require(not ended, "120 are still live, and it ended the slice")


def _last_fill(bench: Bench) -> None:
    """the last fill ends the slice, and says how much traded in all"""
    reports = bench.sent().hear({"39": "2", "14": "200", "151": "0"})
    fill = bench.require_the_fill(reports)
    totals = [end.cum_quantity for end in only(reports, Ended)]
    require(fill.final or totals, "the slice is never ended, so it would time out")
    require(200 in (fill.cum_quantity, *totals), "without CumQty, a delayed fill is routed again")


def _repeat(bench: Bench) -> None:
    """a fill keeps its ExecID when repeated, and the next has another"""
    first = bench.require_the_fill(bench.sent().hear({}))
    for again in only(bench.hear({"34": "8", "97": "Y"}), Filled):
        require(again.exec_id == first.exec_id, "the repeat would be counted as a second fill")
    second = bench.require_the_fill(bench.hear({"34": "9", "17": "E2", "14": "160", "151": "40"}))
    require(second.exec_id != first.exec_id, "the second fill would be dropped as a repeat")


def _sloppy_fill(bench: Bench) -> None:
    """a fill survives unknown tags and a missing AvgPx"""
    bench.require_the_fill(bench.sent().hear({"9999": "?", "851": "x", "6": "", "32": "80.0"}))


def _after_failover(bench: Bench) -> None:
    """a fill is read by an instance that did not send the slice"""
    bench.require_the_fill(bench.hear({}))


_CANCELLED = {"17": "E2", "150": "4", "39": "4", "151": "0"}


def _cancel(bench: Bench) -> None:
    """a cancel ends the slice, with its CumQty"""
    reports = bench.sent().hear(_CANCELLED | {"32": "", "31": ""})
    totals = [end.cum_quantity for end in only(reports, Ended)]
    require(totals == [80], f"expected Ended with 80 traded, and got {reports}")


def _echo(bench: Bench) -> None:
    """a cancel that echoes the last fill is no second fill"""
    first = bench.require_the_fill(bench.sent().hear({}))
    for fill in only(bench.hear(_CANCELLED), Filled):
        require(fill.exec_id == first.exec_id, "the same 80 would be counted twice")


def _reject(bench: Bench) -> None:
    """a reject is Rejected, and an acknowledgement ends nothing"""
    nothing = {"32": "", "31": "", "14": "0", "6": "0"}
    reports = bench.sent().hear(nothing | {"150": "0", "39": "0", "151": "200"})
    require(reports == only(reports, Accepted), f"an acknowledgement gave {reports}")
    reports = bench.hear(nothing | {"150": "8", "39": "8", "151": "0"})
    require(only(reports, Rejected), f"a reject gave {reports}")


def _status(bench: Bench) -> None:
    """a status answer is never a fill"""
    kind = {"20": "3", "150": "2"} if bench.fix42 else {"150": "I"}
    reports = bench.sent().hear(kind | {"17": "0", "39": "2", "14": "200", "151": "0"})
    require(not only(reports, Filled), f"it gave {reports}")


def _cancel_reject(bench: Bench) -> None:
    """a refused cancel is no proof that nothing filled"""
    slice_id = bench.sent().order.slice_id
    tags = {"37": "NONE", "11": f"{slice_id}C1", "41": slice_id, "39": "8", "434": "1", "102": "1"}
    reports = bench.decode(FixMessage("9", list(tags.items())))
    require(not only(reports, Ended) + only(reports, Rejected), f"'unknown order' gave {reports}")


def _revisions(bench: Bench) -> None:
    """a bust or correction is never a fill, and never ignored"""
    bench.sent().hear({})
    for wanted, exec_type, transaction in ((Corrected, "G", "2"), (Busted, "H", "1")):
        kind = {"20": transaction} if bench.fix42 else {"150": exec_type}
        reports = bench.hear(kind | {"17": f"E{exec_type}", "19": "E1"})
        noticed = any(isinstance(report, wanted | Unreadable) for report in reports)
        require(noticed and not only(reports, Filled), f"expected {wanted.__name__}: {reports}")


def _nonsense(bench: Bench) -> None:
    """no message makes decode raise"""
    tags = [tag for tag, _ in bench.sent().report({}).fields]
    values = ("", "x", "NaN", "-1", "1e999999999", "\xff")
    messages = [bench.report({tag: value}) for tag, value in product(tags, values)]
    for message in messages + [FixMessage(kind, []) for kind in ("8", "9", "P", "B", "ZZ")]:
        try:
            list(bench.plugin.decode(message))
        except Exception as error:
            raise Failed(f"{describe(error)}, on 35={message.type}|{message.raw}") from error


def _prompt(bench: Bench) -> None:
    """encode and decode do not block"""
    order = bench.order
    require_prompt(lambda: bench.plugin.encode(order), "encode")
    require_prompt(lambda: list(bench.plugin.decode(bench.report({}))), "decode")


_CHECKS: tuple[Callable[[Bench], None], ...] = (
    _slice, _prices, _terms, _cross, _other_requests, _fill, _last_fill, _repeat, _sloppy_fill,
    _after_failover, _cancel, _echo, _reject, _status, _cancel_reject, _revisions, _nonsense,
    _prompt,
)  # fmt: skip


def run(kind: type[FixVenuePlugin], options: FixOptions, samples: Samples) -> Iterator[Result]:
    def attempt(check: Callable[[Bench], None]) -> None:
        check(Bench(kind, options, samples))

    return (judge(check, partial(attempt, check)) for check in _CHECKS)

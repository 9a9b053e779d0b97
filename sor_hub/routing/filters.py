"""Which venues an order may go to, and why the others are out.

The filters run in a fixed order, and a venue is removed by the first that it fails. Most depend
only on an order's shape, so their result is kept until a venue comes or goes.
"""

from collections.abc import Callable, Iterator
from decimal import Decimal
from typing import NamedTuple, Protocol

from sor_hub.model.config import Config, Instrument, Venue
from sor_hub.model.naming import Naming, awkward_symbols, namings
from sor_hub.model.numbers import decimal_places, decimal_text
from sor_hub.model.orders import Order, Reason, Service, Side
from sor_hub.model.quotes import Books, best_price, touch
from sor_hub.routing.slicing import fits_whole, has_limits, slice_quantity

MAX_SHAPES = 20_000

Removal = tuple[str, Reason, str]
TierList = tuple[tuple[str, ...], ...]


class Availability(Protocol):
    @property
    def changes(self) -> int:
        """Goes up whenever an answer below may have changed."""

    def unusable(self, venue: str) -> str | None:
        """Why the venue can be sent nothing now, if that is so."""

    def takes_all_or_none(self, venue: str) -> bool: ...


class Candidate(NamedTuple):
    name: str
    venue: Venue
    mpid: str
    seller_mpid: str | None
    naming: Naming


class Sifted(NamedTuple):
    """The result of the filters. It is cached and shared between orders, so never change it."""

    tiers: TierList  # before the filters, each sorted by name
    kept: dict[str, Candidate]
    removed: tuple[Removal, ...]  # in the filters' order
    displayed: tuple[Candidate, ...] = ()  # those kept that have an exchange code
    # The tightest limits of all the kept venues. An order within them needs no check venue by
    # venue.
    tightest: Venue | None = None

    def without(self, removed: list[Removal]) -> "Sifted":
        if not removed:
            return self
        gone = {name for name, _, _ in removed}
        return Sifted(
            self.tiers,
            {name: each for name, each in self.kept.items() if name not in gone},
            (*self.removed, *removed),
            tuple(each for each in self.displayed if each.name not in gone),
        )


class Shape(NamedTuple):
    """All that the filters before the size limits read of an order."""

    service: Service
    named_venue: str | None
    # Each side's member and give-up, with the buyer first.
    members: tuple[tuple[str, str | None], ...]
    qcc: bool
    odd_lot: bool
    price_decimals: int
    all_or_none: bool
    awkward_symbol: str | None  # the symbol, if some venue may be unable to name it


class Sieve:
    """The filters, for one version of the configuration."""

    def __init__(self, config: Config, availability: Availability) -> None:
        self.config = config
        self.availability = availability
        self._changes = availability.changes
        self._by_shape: dict[tuple[object, ...], Sifted] = {}
        self._namings = namings(config)
        self._awkward = awkward_symbols(self._namings.values())

    def sift(self, order: Order, instrument: Instrument) -> Sifted:
        """Every filter but the NBBO one."""
        if self._changes != self.availability.changes or len(self._by_shape) >= MAX_SHAPES:
            self._changes = self.availability.changes
            self._by_shape.clear()
        member, seller = (order.business_unit, order.give_up), order.seller
        awkward = self._awkward and any(order.symbol in each for each in self._awkward)
        shape = (
            order.service,
            order.named_venue,
            (member, (seller.business_unit, seller.give_up)) if seller else (member,),
            order.qcc,
            bool(order.quantity % instrument.round_lot),
            decimal_places(order.price),
            order.all_or_none,
            order.symbol if awkward else None,
        )
        sifted = self._by_shape.get(shape)
        if sifted is None:
            sifted = self._by_shape[shape] = self._sift_shape(Shape(*shape))
        if sifted.tightest is None or fits_whole(sifted.tightest, order.quantity, order.price):
            return sifted
        words = f"{decimal_text(order.quantity)} at {decimal_text(order.price)}"
        return sifted.without(
            [
                (each.name, Reason.SIZE_LIMITS, f"{words} is outside its size or notional limits")
                for each in sifted.kept.values()
                if not sendable(each.venue, instrument, order, order.quantity)
            ]
        )

    def _sift_shape(self, shape: Shape) -> Sifted:
        tiers = tuple(tuple(sorted(tier)) for tier in self._tiers(shape))
        names = [name for tier in tiers for name in tier]
        removed: list[Removal] = []
        for reason, objection in self._filters(shape):
            objections = {name: objection(name) for name in names}
            removed += [(name, reason, words) for name, words in objections.items() if words]
            names = [name for name in names if not objections[name]]
        kept = {}
        for name in names:
            mpid, *seller = (self._mpids(*member)[name] for member in shape.members)
            venue, naming = self.config.venues[name], self._namings[name]
            kept[name] = Candidate(name, venue, mpid, next(iter(seller), None), naming)
        displayed = tuple(each for each in kept.values() if each.venue.exchange_code)
        limited = [each.venue for each in kept.values() if has_limits(each.venue)]
        return Sifted(tiers, kept, tuple(removed), displayed, _tightest(limited))

    def _tiers(self, shape: Shape) -> TierList:
        config = self.config
        if shape.named_venue is not None:
            return ((shape.named_venue,),)
        if shape.service not in config.tiers:
            return ()
        for business_unit, give_up in shape.members:
            for mpid in (give_up, *sorted(self._mpids(business_unit, None).values())):
                if mpid and shape.service in config.tier_overrides.get(mpid, ()):
                    return config.tier_overrides[mpid][shape.service]
        return config.tiers[shape.service]

    def _mpids(self, business_unit: str, give_up: str | None) -> dict[str, str]:
        config = self.config
        member = (
            config.give_ups.get(give_up) if give_up else config.business_units.get(business_unit)
        )
        return member.mpids if member else {}

    def _filters(self, shape: Shape) -> Iterator[tuple[Reason, Callable[[str], str | None]]]:
        venues = self.config.venues

        def unavailable(name: str) -> str | None:
            if name not in venues:
                return "no such venue"
            if venues[name].qcc_only and not shape.qcc:
                return "takes QCC orders only"
            if len(shape.members) > 1 and not venues[name].crosses:
                return "takes no crosses"
            return self.availability.unusable(name)

        def unentitled(name: str) -> str | None:
            lacking = [
                give_up or business_unit
                for business_unit, give_up in shape.members
                if name not in self._mpids(business_unit, give_up)
            ]
            return f"no MPID for {' or '.join(lacking)}" if lacking else None

        def cannot_name(name: str) -> str | None:
            return shape.awkward_symbol and self._namings[name].refusal(shape.awkward_symbol)

        def refuses_lot(name: str) -> str | None:
            return "takes no odd lots" if shape.odd_lot and not venues[name].odd_lots else None

        def refuses_price(name: str) -> str | None:
            most = venues[name].price_decimals
            return f"takes {most} price decimals at most" if shape.price_decimals > most else None

        def refuses_all_or_none(name: str) -> str | None:
            takes = self.availability.takes_all_or_none(name) and not venues[name].day_order_ms
            return "does not support all-or-none" if shape.all_or_none and not takes else None

        yield Reason.NO_VENUE, unavailable
        cross = len(shape.members) > 1
        yield Reason.NO_COMMON_VENUE if cross else Reason.NOT_ENTITLED, unentitled
        yield Reason.SYMBOL_UNSUPPORTED, cannot_name
        yield Reason.ODD_LOT, refuses_lot
        yield Reason.PRICE_DECIMALS, refuses_price
        yield Reason.AON_UNSUPPORTED, refuses_all_or_none


def _tightest(venues: list[Venue]) -> Venue | None:
    if not venues:
        return None
    limits = {
        "min_size": max((v.min_size for v in venues if v.min_size), default=None),
        "max_size": min((v.max_size for v in venues if v.max_size), default=None),
        "min_notional": max((v.min_notional for v in venues if v.min_notional), default=None),
        "max_notional": min((v.max_notional for v in venues if v.max_notional), default=None),
    }
    return venues[0].model_copy(update=limits)


def sendable(venue: Venue, instrument: Instrument, order: Order, wanted: Decimal) -> Decimal | None:
    """How much of `wanted` the venue can be sent in one slice, if any."""
    if order.indivisible:
        return wanted if fits_whole(venue, wanted, order.price) else None
    return slice_quantity(venue, instrument, wanted, order.price) or None


def off_nbbo(venue: Venue, order: Order, fresh: Books) -> str | None:
    """Why a displayed venue does not count as being at the NBBO, if it does not."""
    buying = order.side is Side.BUY
    book = fresh.get(venue.exchange_code or "")
    price = touch(book, buying) if book else None
    best = best_price(fresh, buying)
    if price is None or best is None:
        return f"no fresh {'offer' if buying else 'bid'}"
    if price > best if buying else price < best:
        return f"quotes {decimal_text(price)} and the NBBO is {decimal_text(best)}"
    return None


def explain(removed: tuple[Removal, ...]) -> tuple[Reason, str]:
    """The reason and text for an order that the filters left with no venue."""
    if not removed:
        return Reason.NO_VENUE, "the service has no venues"
    return removed[-1][1], "; ".join(f"{name}: {words}" for name, _, words in removed)

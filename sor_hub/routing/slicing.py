"""How much of an order one venue can be sent."""

from decimal import Decimal
from fractions import Fraction

from sor_hub.model.config import Instrument, Venue
from sor_hub.model.numbers import EXACT, ZERO, notional


def has_limits(venue: Venue) -> bool:
    return bool(venue.min_size or venue.max_size or venue.min_notional or venue.max_notional)


def fits_whole(venue: Venue, quantity: Decimal, price: Decimal) -> bool:
    value = notional(quantity, price)
    return (venue.min_size or ZERO) <= quantity <= (venue.max_size or quantity) and (
        venue.min_notional or ZERO
    ) <= value <= (venue.max_notional or value)


def slice_quantity(
    venue: Venue, instrument: Instrument, wanted: Decimal, price: Decimal
) -> Decimal:
    """The largest slice that the venue allows, or zero if it allows none.

    It is made smaller where that lets every later slice reach the venue's minimum.
    """
    step = instrument.quantity_step if venue.odd_lots else instrument.round_lot
    if not wanted % step and fits_whole(venue, wanted, price):
        return wanted
    if step % instrument.quantity_step:
        step = _common_multiple(step, instrument.quantity_step)
    step_value = notional(step, price)
    steps = most = _floor(wanted, step)
    least = 1
    if venue.max_size:
        most = min(most, _floor(venue.max_size, step))
    if venue.max_notional:
        most = min(most, _floor(venue.max_notional, step_value))
    if venue.min_size:
        least = max(least, _ceiling(venue.min_size, step))
    if venue.min_notional:
        least = max(least, _ceiling(venue.min_notional, step_value))
    if most < least:
        return ZERO
    later_slices = (steps - 1) // most
    room = steps - later_slices * least
    return step * (min(most, room) if room >= least else most)


def _common_multiple(lot: Decimal, step: Decimal) -> Decimal:
    """The least quantity that is whole in both."""
    return lot * (Fraction(lot) / Fraction(step)).denominator


def _floor(amount: Decimal, unit: Decimal) -> int:
    return int(EXACT.divide_int(amount, unit))


def _ceiling(amount: Decimal, unit: Decimal) -> int:
    whole, rest = EXACT.divmod(amount, unit)
    return int(whole) + bool(rest)

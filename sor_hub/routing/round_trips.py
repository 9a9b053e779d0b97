"""How fast each venue answers, and whether that is unusually slow for it.

A venue that is passed over, or priced out by its latency, gets no slices to be measured by. So
now and then it is costed as if it were fast, and the answer to that one slice replaces its average.
"""

from collections.abc import Iterable

from sor_hub.model.config import BestPrice
from sor_hub.model.measures import RoundTrip

AVERAGE_SPAN = 8  # answers
BASELINE_SPAN = 256
MIN_ANSWERS = 8  # before a venue can be called slow
# One answer counts as at most this many times the average, so that one stall does not make a venue
# slow.
MAX_JUMP = 4
SLICES_BEFORE_RETRIAL = 100  # A venue is tried again after this many slices have gone to others.


class RoundTrips:
    def __init__(self, pair: int, stored: Iterable[RoundTrip]) -> None:
        self._pair = pair
        self.by_venue = {each.venue: each for each in stored}
        self._slices = 0
        self._last_slice: dict[str, int] = {}
        self._on_trial: set[str] = set()

    def expected_us(self, venue: str, settings: BestPrice, now_us: int) -> int:
        known = self.by_venue.get(venue)
        if known is not None and not self._due_a_trial(known, settings, now_us):
            return known.average_us
        fastest_us = min((each.average_us for each in self.by_venue.values()), default=0)
        return min(fastest_us, known.baseline_us) if known else fastest_us

    def too_slow(self, venue: str, settings: BestPrice, now_us: int) -> str | None:
        known = self.by_venue.get(venue)
        if not known or not _is_slow(known, settings) or self._due_a_trial(known, settings, now_us):
            return None
        return f"answers in {known.average_us} us, and its baseline is {known.baseline_us} us"

    def placed(self, venue: str, settings: BestPrice, now_us: int) -> None:
        if known := self.by_venue.get(venue):
            if self._due_a_trial(known, settings, now_us):
                self._on_trial.add(venue)
            known.at_us = now_us
        self._slices += 1
        self._last_slice[venue] = self._slices

    def answered(self, venue: str, took_us: int, now_us: int) -> None:
        if took_us <= 0:  # the hub was held up between sending the slice and noting the time
            return
        known = self.by_venue.get(venue)
        if known is None:
            known = self.by_venue[venue] = RoundTrip(self._pair, venue, 0, 0, 0, now_us)
        known.answers += 1
        span = 1 if venue in self._on_trial else AVERAGE_SPAN
        self._on_trial.discard(venue)
        if known.answers <= MIN_ANSWERS:
            known.average_us = _towards(known.average_us, took_us, min(span, known.answers))
            known.baseline_us = _towards(known.baseline_us, took_us, known.answers)
            return
        took_us = min(took_us, MAX_JUMP * known.average_us)
        known.average_us = _towards(known.average_us, took_us, span)
        # The baseline follows a lasting change, but slowly, or it would hide the slowdown that it
        # is there to reveal.
        usual_us = min(took_us, 2 * known.baseline_us)
        known.baseline_us = _towards(known.baseline_us, usual_us, BASELINE_SPAN)

    def _due_a_trial(self, known: RoundTrip, settings: BestPrice, now_us: int) -> bool:
        if now_us - known.at_us < settings.probe_ms * 1000:
            return False
        elsewhere = self._slices - self._last_slice.get(known.venue, 0)
        return elsewhere >= SLICES_BEFORE_RETRIAL or _is_slow(known, settings)


def _towards(average: int, value: int, span: int) -> int:
    """Move an average towards a value by at least 1, so that rounding cannot hold it still."""
    step = -(-abs(value - average) // span)
    return average + step if value > average else average - step


def _is_slow(known: RoundTrip, settings: BestPrice) -> bool:
    slow_us = settings.slow_factor * known.baseline_us
    return known.answers >= MIN_ANSWERS and known.average_us > slow_us

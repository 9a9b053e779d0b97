"""Remembers what a FIX plugin called each instrument, so that its fills match their slices."""

from msgspec.structs import replace

from sor_hub.plugin import Filled, FixMessage, PossibleFill, SliceOrder, VenueReport

MAX_NAMES = 200_000  # as many as there can be instruments; past this the oldest is forgotten


class OwnNames:
    def __init__(self) -> None:
        # The hub's symbol for each Symbol (55) and SymbolSfx (65) that was sent.
        self._symbols: dict[tuple[str, str], str] = {}

    def note(self, order: SliceOrder, message: FixMessage) -> None:
        tags = dict(message.fields)
        name = (tags.get("55", ""), tags.get("65", ""))
        if name != (order.venue_symbol or order.symbol, order.venue_suffix or ""):
            self._symbols[name] = order.symbol
            if len(self._symbols) > MAX_NAMES:
                del self._symbols[next(iter(self._symbols))]

    def in_hubs_form(self, report: VenueReport) -> VenueReport:
        if not (self._symbols and isinstance(report, Filled | PossibleFill)):
            return report
        symbol = self._symbols.get((report.symbol, report.suffix))
        return replace(report, symbol=symbol, suffix="") if symbol else report

"""The `generic_fix` plugin: standard FIX, fitted to a venue by options alone."""

from collections.abc import Iterable

from sor_generic_fix.decoding import decode
from sor_generic_fix.encoding import Encoder
from sor_generic_fix.execution import Dialect
from sor_generic_fix.options import GenericFixOptions
from sor_hub.plugin import FixMessage, FixVenuePlugin, SliceOrder, VenueReport, VenueRequest

__all__ = ["GenericFix", "GenericFixOptions"]


class GenericFix(FixVenuePlugin):
    """Standard FIX 4.2, 4.4 and 5.0 SP2, fitted to a venue by options or a profile."""

    Options = GenericFixOptions

    def __init__(self, options: GenericFixOptions) -> None:
        super().__init__(options)
        if options.aon == "none":
            self.all_or_none = False
        self._encoder = Encoder(options)
        self._dialect = Dialect.of(options)

    def encode(self, request: VenueRequest) -> FixMessage | None:
        if isinstance(request, SliceOrder) and request.all_or_none and not self.all_or_none:
            return None
        return self._encoder.encode(request)

    def decode(self, message: FixMessage) -> Iterable[VenueReport]:
        return decode(message, self._dialect)

"""The limits that bind a member in one instrument, worked out once for each configuration."""

from decimal import Decimal

from msgspec import Struct
from msgspec.structs import replace

from sor_hub.model.config import Config, RiskLimits


class Limits(Struct, frozen=True, gc=False):
    max_order_size: Decimal | None
    max_order_notional: Decimal | None
    max_position: Decimal | None
    max_price_deviation_pct: Decimal | None
    max_daily_notional: Decimal | None
    orders_per_second: int | None
    restricted: frozenset[str]


_Table = tuple[Limits | None, dict[str, Limits]]  # The general limits, and those by instrument.


class MemberLimits:
    def __init__(self, config: Config) -> None:
        self._units = config.business_units
        self._default = _table(config.risk.default_limits)
        self._tables: dict[str, _Table] = {}  # Of listed members only, as their orders come.

    def find(self, unit: str, symbol: str) -> Limits | None:
        if (table := self._tables.get(unit)) is None:
            table = self._default
            if settings := self._units.get(unit):
                table = self._tables[unit] = _table(settings.risk) if settings.risk else table
        return table[1].get(symbol, table[0])


def _table(given: RiskLimits | None) -> _Table:
    if given is None:
        return None, {}
    values = {name: getattr(given, name) for name in Limits.__struct_fields__}
    values["restricted"] = frozenset(given.restricted)
    general = Limits(**values)
    return general, {
        symbol: replace(general, **{name: limit for name, limit in own if limit})
        for symbol, own in given.instruments.items()
    }

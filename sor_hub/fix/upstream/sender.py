"""What the hub must know of an upstream session in order to read its messages."""

from dataclasses import dataclass

from sor_hub.fix.upstream.layouts import Layout, message_layouts
from sor_hub.fix.versions import VERSIONS, Version
from sor_hub.model.config import Hub, Session
from sor_hub.model.symbols import Symbology


@dataclass(frozen=True, slots=True)
class Sender:
    name: str
    version: Version
    standard: bool  # whether it speaks the `standard` dialect
    layouts: dict[str, Layout]  # by message type
    default_unit: str | None  # The member for an order that names none.
    currency: str
    hub_comp_id: str
    symbology: Symbology | None
    sends_market_orders: bool
    carried_tags: frozenset[str]

    @classmethod
    def of(
        cls, name: str, session: Session, hub: Hub, carried_tags: frozenset[str] = frozenset()
    ) -> "Sender":
        version, standard = VERSIONS[session.version], session.dialect_in_use == "standard"
        units = set(session.business_units or ())
        return cls(
            name,
            version,
            standard,
            message_layouts(version, standard),
            units.pop() if standard and len(units) == 1 else None,
            session.currency,
            hub.comp_id,
            hub.symbology,
            session.market_collar_pct is not None,
            carried_tags,
        )

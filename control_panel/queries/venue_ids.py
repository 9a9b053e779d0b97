"""The ClOrdID that a venue knows a slice by, where no stored fill gives it."""

from typing import Any

from sqlalchemy import Connection, text

from sor_hub.model.ids import short_id

_VENUES = text("SELECT document::json->'venues' FROM config_versions WHERE version = :version")


class VenueIds:
    """Reads each version of the configuration once, and lasts for one request."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection
        self._versions: dict[int, dict[str, Any]] = {}

    def short(self, version: int, venue: str, name: str) -> str | None:
        """The short form of one of the hub's ids, if the venue was sent that form."""
        options = self._venue(version, venue).get("options", {})
        return short_id(name) if options.get("short_ids") else None

    def cl_ord_id(self, version: int, venue: str, name: str, sell_side: bool | None) -> str:
        """The ClOrdID of the slice `name`. `sell_side` is None unless it is a cross."""
        if sell_side is not None and self._names_each_side(self._venue(version, venue)):
            name += "X" if sell_side else "B"
        return self.short(version, venue, name) or name

    @staticmethod
    def _names_each_side(venue: dict[str, Any]) -> bool:
        # FIX 4.2 has no NewOrderCross, so there a cross is one order.
        is_generic = venue.get("plugin", "generic_fix") == "generic_fix"
        return bool(is_generic and venue.get("options", {}).get("version") != "FIX.4.2")

    def _venue(self, version: int, venue: str) -> dict[str, Any]:
        if version not in self._versions:
            self._versions[version] = self._connection.scalar(_VENUES, {"version": version}) or {}
        return self._versions[version].get(venue) or {}

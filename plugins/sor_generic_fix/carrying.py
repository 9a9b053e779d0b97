"""An order's own fields in the venue's tags, with a capacity in the venue's codes."""

from collections.abc import Mapping
from contextlib import suppress

from sor_hub.plugin import Carried, order_capacity

_CAPACITY_TAGS = ("47", "528")
_AGENCY_OR_PRINCIPAL = {"G": "P", "I": "A", "W": "A"}
# The Rule80A of a short-exempt sale, by OrderCapacity.
_EXEMPT = {"A": "B", "G": "E", "I": "H", "P": "E", "R": "E", "W": "F"}


class Carrier:
    def __init__(self, carry_tags: Mapping[int, int], plain_capacity: bool) -> None:
        # Where several tags lead to one, the last is kept: its own, or else the lowest.
        ranked = sorted(carry_tags.items(), key=lambda pair: (pair[0] == pair[1], -pair[0]))
        self._routes = [(str(source), str(target)) for source, target in ranked]
        self._plain_capacity = plain_capacity

    def fields(self, carried: Carried) -> dict[str, str]:
        if not carried:
            return {}
        given, fields = dict(carried), {}
        for source, target in self._routes:
            if source in _CAPACITY_TAGS:
                value = self._capacity(given, source, target)
            else:
                value = given.get(source)
            if value:
                fields[target] = value
        if "58" in fields:
            # Text is encoded as UTF-8 on its way out, and a carried value is still in bytes.
            with suppress(UnicodeError):
                fields["58"] = fields["58"].encode("latin-1").decode()
        return fields

    def _capacity(self, given: dict[str, str], source: str, target: str) -> str | None:
        """A tag that is neither 47 nor 528 gets the codes of the tag that leads to it."""
        codes_of = target if target in _CAPACITY_TAGS else source
        if codes_of in given and not self._plain_capacity:
            return given[codes_of]
        capacity = order_capacity(given)
        if capacity and (self._plain_capacity or capacity == "G"):  # Rule80A has no G.
            return _AGENCY_OR_PRINCIPAL.get(capacity, capacity)
        return capacity


def exempt_rule_80a(seller: Carried, default: str | None) -> str:
    capacity = order_capacity(dict(seller or ())) or order_capacity({"47": default or "A"})
    return _EXEMPT[capacity or "A"]

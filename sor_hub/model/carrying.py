"""The order's own fields that go on to a venue: which they are, and what a capacity means."""

from collections.abc import Mapping
from contextlib import suppress

from pydantic import TypeAdapter, ValidationError

from sor_hub.model.config import Config

RULE_80A, ORDER_CAPACITY = "47", "528"
CAPACITY_TAGS = (ORDER_CAPACITY, RULE_80A)
LOCATE_BROKER = "5700"
# These say something only of a short sale, so in a cross they are the seller's.
LOCATE_TAGS = frozenset({"114", "1688", LOCATE_BROKER})
LOCATE_ROLE = "8"  # The PartyRole of the firm that located the stock.

# By tag, each code as an OrderCapacity. Rule80A also tells of program trades and exemptions, which
# OrderCapacity does not. Its R is read as US exchanges use it, for a riskless principal.
CAPACITIES = {
    ORDER_CAPACITY: {code: code for code in "AGIPRW"},
    RULE_80A: {
        code: capacity
        for capacity, codes in {
            "A": "ABUYZ",
            "I": "HIJK",
            "P": "CDELOPS",
            "R": "R",
            "W": "FMNTWX",
        }.items()
        for code in codes
    },
}

_TAG_MAP = TypeAdapter(dict[int, int])


def order_capacity(fields: Mapping[str, str]) -> str | None:
    """The capacity in an order's fields, as an OrderCapacity (528), whichever tag it came in."""
    return fields.get(ORDER_CAPACITY) or CAPACITIES[RULE_80A].get(fields.get(RULE_80A, ""))


def tags_to_carry(config: Config) -> frozenset[str]:
    """The tags of an order that some venue's options ask for. Either capacity stands for both."""
    tags: set[str] = set()
    for venue in config.venues.values():
        for option in ("carry_tags", "contra_carry_tags"):
            # A plugin may have an option of this name that means something else.
            with suppress(ValidationError):
                tags.update(map(str, _TAG_MAP.validate_python(venue.options.get(option, {}))))
    return frozenset(tags if tags.isdisjoint(CAPACITY_TAGS) else tags.union(CAPACITY_TAGS))

"""One version's content: a small document, and the reference data beside it.

A document sets the instruments and entitlements that it names. It removes those that it does not
name only if they never came from an import.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cache

from sor_hub.config.profiles import as_written
from sor_hub.config.refdata import VALUE_COLUMNS, Cells, Entries, Kind
from sor_hub.config.syntax import Document, to_json
from sor_hub.model.config import Config
from sor_hub.model.numbers import decimal_text


@dataclass(frozen=True)
class Snapshot:
    document: Document = field(default_factory=dict)
    refdata: dict[Kind, Entries] = field(default_factory=lambda: dict.fromkeys(Kind, Entries()))

    @property
    def venues(self) -> set[str]:
        return set(self.document.get("venues", ()))

    def fingerprint(self) -> str:
        """A digest of the entries that were not imported."""
        written = [
            [(key, entries.values[key]) for key in sorted(entries.values.keys() - entries.imported)]
            for entries in (self.refdata[kind] for kind in Kind)
        ]
        return hashlib.sha256(to_json(written).encode()).hexdigest()

    def whole(self, *, with_imported: bool = True) -> Document:
        """The document with its reference data in place, as a user would write it."""

        def shown(kind: Kind) -> list[tuple[Cells, Cells]]:
            entries = self.refdata[kind]
            hidden = frozenset() if with_imported else entries.imported
            return [item for item in entries.values.items() if item[0] not in hidden]

        units = {name: dict(unit) for name, unit in self.document.get("business_units", {}).items()}
        for (name, venue), (mpid,) in shown(Kind.ENTITLEMENTS):
            units.setdefault(name, {}).setdefault("mpids", {})[venue] = mpid
        instruments = {key[0]: instrument_table(cells) for key, cells in shown(Kind.INSTRUMENTS)}
        venues = {name: as_written(each) for name, each in self.document.get("venues", {}).items()}
        parts = {"venues": venues, "business_units": units, "instruments": instruments}
        whole = self.document | parts
        return {key: whole[key] for key in Config.model_fields if whole.get(key)}


def instrument_table(cells: Cells) -> Document:
    table: Document = dict(zip(VALUE_COLUMNS[Kind.INSTRUMENTS], cells, strict=False))
    return table | {"partition": int(table["partition"])}


def snapshot_of(config: Config) -> Snapshot:
    """Only the keys that were given are kept, each in one spelling."""
    document = config.model_dump(
        mode="json", exclude_unset=True, exclude={"instruments", "business_units"}
    )
    for name, venue in config.venues.items():
        if venue.options:  # as given: the dump has turned their numbers into text
            document["venues"][name]["options"] = venue.options
    for name, feed in config.feeds.items():
        document["feeds"][name]["options"] = feed.options
    document["business_units"] = {
        name: unit.model_dump(mode="json", exclude_unset=True, exclude={"mpids"})
        for name, unit in config.business_units.items()
        if not unit.mpids or unit.model_fields_set != {"mpids"}
    }
    text = cache(decimal_text)
    instruments: dict[Cells, Cells] = {
        (symbol,): (text(each.round_lot), text(each.quantity_step), str(each.partition))
        + ((text(each.price_increment),) if each.price_increment else ())
        for symbol, each in config.instruments.items()
    }
    entitlements: dict[Cells, Cells] = {
        (name, venue): (mpid,)
        for name, unit in config.business_units.items()
        for venue, mpid in unit.mpids.items()
    }
    return Snapshot(
        {key: section for key, section in document.items() if section},
        {Kind.INSTRUMENTS: Entries(instruments), Kind.ENTITLEMENTS: Entries(entitlements)},
    )


def with_imports_kept(new: Snapshot, old: Snapshot) -> Snapshot:
    """`new`, with what was imported into `old`. Entitlements go when their venue goes."""
    venues = new.venues
    refdata = {}
    for kind, entries in old.refdata.items():
        kept = {
            key: entries.values[key]
            for key in entries.imported
            if kind is Kind.INSTRUMENTS or key[1] in venues
        }
        refdata[kind] = Entries(kept | new.refdata[kind].values, frozenset(kept))
    return Snapshot(new.document, refdata)

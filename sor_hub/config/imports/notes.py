"""What is worth a second look in a file of reference data, and no reason to refuse it."""

import re
from collections.abc import Iterator

from sor_hub.config.advice import symbol_warnings, with_symbols
from sor_hub.config.faults import quoted
from sor_hub.config.imports.rows import Reading, by_row, named
from sor_hub.config.refdata import Cells, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.model.symbols import HubSymbology, translate

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
_DATE = re.compile(rf"\d\d?-{_MONTH}(?:-\d+)?|{_MONTH}-\d\d|\d+([/.-])\d\d?\1\d+")


def symbology_of(snapshot: Snapshot) -> HubSymbology | None:
    symbology: HubSymbology | None = snapshot.document["hub"].get("symbology")
    return symbology


def import_notes(kind: Kind, reading: Reading, old: Snapshot, new: Snapshot) -> list[str]:
    names: dict[str, int] = {}
    for key, row in reading.rows.items():
        names.setdefault(key[0], row)
    notes = by_row(_case_twins(names, _known(kind, old)), "differ only by letter case")
    dates = (
        (row, f"{quoted(name)} looks like a name that a spreadsheet has made a date")
        for name, row in names.items()
        if _DATE.fullmatch(name)
    )
    notes += by_row(dates, "look like dates")
    if kind is not Kind.INSTRUMENTS:
        return notes
    if form := symbology_of(new):
        misfits = (
            (row, f"{quoted(symbol)} fits no form of the hub's symbology, {form}")
            for symbol, row in names.items()
            if translate(symbol, form, form) is None
        )
        notes += by_row(misfits, "fit no form")
    return notes + symbol_warnings(with_symbols(new))


def removal_notes(kind: Kind, reading: Reading, old: Snapshot) -> list[str]:
    held = old.refdata[kind].values
    by_case = {_folded(key): key for key in held}

    def words(key: Cells) -> str:
        twin = by_case.get(_folded(key))
        return f"there is no {named(key)}" + (f", but there is {named(twin)}" if twin else "")

    absent = ((row, words(key)) for key, row in reading.rows.items() if key not in held)
    return by_row(absent, "name nothing")


def _folded(key: Cells) -> Cells:
    return tuple(name.lower() for name in key)


def _known(kind: Kind, snapshot: Snapshot) -> set[str]:
    units = snapshot.document.get("business_units", ()) if kind is Kind.ENTITLEMENTS else ()
    return {key[0] for key in snapshot.refdata[kind].values}.union(units)


def _case_twins(names: dict[str, int], known: set[str]) -> Iterator[tuple[int, str]]:
    by_case = {name.lower(): name for name in sorted(known)}
    for name, row in names.items():
        if name not in known and (twin := by_case.setdefault(name.lower(), name)) != name:
            yield row, f"{quoted(name)} is new, and differs from {quoted(twin)} only by letter case"

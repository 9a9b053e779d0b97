"""The headings under which reference data comes, Nasdaq's symbol directory included."""

import re
from collections.abc import Callable
from dataclasses import replace

from sor_hub.config.faults import quoted
from sor_hub.config.refdata import KEY_COLUMNS, SPARSE_COLUMN, VALUE_COLUMNS, Kind
from sor_hub.config.sheets.headings import Column, Layout, letters
from sor_hub.config.sheets.spreadsheet import Sheet
from sor_hub.model.config import Instrument
from sor_hub.model.symbols import HubSymbology, translate

DEFAULTS = {name: str(field.default) for name, field in Instrument.model_fields.items()}
UNSET = DEFAULTS[SPARSE_COLUMN]
_ALIASES = {
    "symbol": "Symbols, Ticker, Tickers, Ticker Symbol, Stock Symbol, Trading Symbol, CQS Symbol",
    "round_lot": "Round Lot Size, Round Lots, Round Lot Qty, Lot Size, Board Lot, Board Lot Size",
    "quantity_step": "Qty Step, Quantity Increment, Qty Increment",
    "partition": "Partition ID, Partition Number, Partition No",
    "price_increment": "Tick Size, Min Tick, Minimum Tick, Min Tick Size, Minimum Tick Size, "
    "Price Tick, Price Step, Min Price Increment, Minimum Price Increment, "
    "Minimum Price Variation, MPV",
    "business_unit": "Member, Member ID, Member Code, Member Name, Member Firm, Firm, BU, "
    "Business Unit ID, Business Unit Code, Business Unit Name",
    "venue": "Venue ID, Venue Code, Venue Name, Exchange, Destination",
    "mpid": "MPID Code, Market Participant ID, Market Participant Identifier",
}
_NASDAQ, _CQS = "NASDAQ Symbol", "CQS Symbol"
_FORMS: dict[str, HubSymbology] = {letters(_NASDAQ): "nasdaq", letters(_CQS): "cqs"}
_UNFIT = {
    "ACT Symbol": 'in "ACT Symbol" a warrant looks like a class of shares, so keep the column '
    f'"{_NASDAQ}" or "{_CQS}"'
}
# These mark nasdaqlisted.txt, whose only symbol column is in Nasdaq's form and does not say so.
_NASDAQ_LISTED = {letters("Market Category"), letters("Financial Status")}
_FOOTER = re.compile(r"File Creation Time\b", re.IGNORECASE)


def layout_of(kind: Kind, symbology: HubSymbology | None, *, keys_only: bool = False) -> Layout:
    names = KEY_COLUMNS[kind] + (() if keys_only else VALUE_COLUMNS[kind])
    columns = [
        Column(name, name not in DEFAULTS, _ALIASES[name].split(", "), lax=name == SPARSE_COLUMN)
        for name in names
    ]
    if kind is Kind.INSTRUMENTS:
        preferred = (_CQS, _NASDAQ) if symbology == "cqs" else (_NASDAQ,)
        columns[0] = replace(columns[0], preferred=preferred, unfit=_UNFIT)
    own_names_first = symbology is None and not keys_only
    return Layout(columns, _FOOTER, own_names_first, unquoted="Security Name")


class Untranslatable(Exception):
    """Taken as it stands, the symbol might be another security's in the hub's form."""


class SymbolColumns:
    """Takes a row's symbol, in the hub's form where the heading tells which form it is in."""

    def __init__(self, sheet: Sheet, symbology: HubSymbology | None) -> None:
        self._headings, self._symbology = sheet.headings, symbology
        self._sources: dict[int, HubSymbology | None] = {}
        self._counts: dict[int, int] = {}
        if (at := sheet.columns.get("symbol")) is None:
            return
        keys = [letters(heading) for heading in sheet.headings]
        listed = _NASDAQ_LISTED.issubset(keys) and _FORMS.keys().isdisjoint(keys)
        self._sources[at] = _FORMS.get(keys[at], "nasdaq" if listed else None)
        # nasdaqtraded.txt leaves "CQS Symbol" empty for the securities that Nasdaq lists.
        if self._sources[at] == "cqs" and letters(_NASDAQ) in keys:
            self._sources[keys.index(letters(_NASDAQ))] = "nasdaq"

    def read(self, check: Callable[[str], str], cells: list[str]) -> str:
        for at, form in self._sources.items():
            if at < len(cells) and cells[at]:
                symbol = str(check(cells[at]))
                if form is None or self._symbology is None or form == self._symbology:
                    return symbol
                if (translated := translate(symbol, form, self._symbology)) is None:
                    raise Untranslatable(
                        f"{quoted(symbol)} is left out: it fits no form of {form} "
                        f"that {self._symbology} can write"
                    )
                self._counts[at] = self._counts.get(at, 0) + 1
                return translated
        return check("")

    @property
    def notes(self) -> list[str]:
        return [
            f"Symbols taken from {quoted(self._headings[at])} and written in the hub's form, "
            f"{self._symbology}: {count:,}."
            for at, count in self._counts.items()
        ]

"""What the stock FIX dictionaries allow, read from `stock.toml`."""

import tomllib
from functools import cache
from importlib.resources import files
from typing import NamedTuple


class Stock(NamedTuple):
    header: frozenset[int]
    logon: frozenset[int]
    messages: dict[str, frozenset[int]]  # The tags of each type that `generic_fix` sends.
    required: dict[str, frozenset[int]]
    values: dict[int, frozenset[str]]

    def takes(self, tag: int, value: object) -> bool:
        return tag not in self.values or {*str(value).split()} <= self.values[tag]


def _tags(text: str) -> frozenset[int]:
    spans = (span.split("-") for span in text.split())
    return frozenset(tag for ends in spans for tag in range(int(ends[0]), int(ends[-1]) + 1))


@cache
def stock_facts() -> dict[str, Stock]:
    """By BeginString."""
    versions = tomllib.loads(files("sor_hub.config").joinpath("stock.toml").read_text())
    return {
        version: Stock(
            _tags(facts["header"]),
            _tags(facts["logon"]),
            {kind: _tags(f"{facts['shared']} {own}") for kind, own in facts["messages"].items()},
            {kind: _tags(text) for kind, text in facts["required"].items()},
            {int(tag): frozenset(text.split()) for tag, text in facts["values"].items()},
        )
        for version, facts in versions.items()
    }

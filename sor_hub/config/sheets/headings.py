"""Which heading of a file is which of the columns that its reader wants."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from sor_hub.config.faults import nearest, quoted

_NOT_A_LETTER = re.compile(r"[\W_]")
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")


def letters(heading: str) -> str:
    """What is compared of a heading: neither case, spacing nor punctuation."""
    return _NOT_A_LETTER.sub("", heading[:100]).lower()


@dataclass(frozen=True)
class Column:
    name: str
    required: bool = False
    aliases: Sequence[str] = ()
    """Headings that plainly mean it. One is taken if no heading has the column's name."""
    preferred: Sequence[str] = ()
    """Headings that are more exact than its name, and so come before it. The best is first."""
    unfit: Mapping[str, str] = field(default_factory=dict)
    """Headings that look like it and must not be taken, each with the reason."""
    lax: bool = False
    """A heading that only looks like it gets a note, and is no fault."""

    @cached_property
    def ranks(self) -> dict[str, int]:
        """The letters of each heading that means it. The lowest rank is taken."""
        ranks = {letters(name): at for at, name in enumerate((*self.preferred, self.name))}
        return dict.fromkeys(map(letters, self.aliases), len(ranks)) | ranks


@dataclass(frozen=True)
class Layout:
    """What a reader wants of a file."""

    columns: Sequence[Column]
    footer: re.Pattern[str] | None = None
    """A row that starts so is passed over."""
    own_names_first: bool = False
    """If the columns' own names make a faultless header, no other heading is read."""
    unquoted: str = ""
    """A heading that marks a file with bars between its cells as one that quotes none of them."""

    def score(self, cells: Iterable[str]) -> tuple[int, int]:
        """How much a row looks like the header: (0, 0) if it names no column."""
        found = set(map(letters, cells))
        own = {column.name for column in self.columns if letters(column.name) in found}
        if self.own_names_first and all(c.name in own for c in self.columns if c.required):
            return len(self.columns) + 1, len(own)
        return sum(not found.isdisjoint(column.ranks) for column in self.columns), len(own)

    def is_met_by(self, cells: Iterable[str]) -> bool:
        found = set(map(letters, cells))
        return not any(each.required and found.isdisjoint(each.ranks) for each in self.columns)


@dataclass(frozen=True)
class Match:
    columns: dict[str, int]
    faults: list[str]
    notes: list[str]


def match_headings(headings: Sequence[str], layout: Layout) -> Match:
    keys = [letters(heading) for heading in headings]
    own = [Column(column.name, column.required, lax=column.lax) for column in layout.columns]
    columns, faults = _choose(headings, keys, own)
    if faults or not layout.own_names_first:
        columns, faults = _choose(headings, keys, layout.columns)
    notes = []
    for column in layout.columns:
        at = columns.get(column.name)
        rivals = ", ".join(
            quoted(headings[other])
            for other, key in enumerate(keys)
            if other != at and key in column.ranks
        )
        if at is None:
            if column.lax and not rivals:
                alike = (
                    each for each in headings[:100] if nearest(each, [column.name], cutoff=0.8)
                )
                rivals = ", ".join(map(quoted, alike))
            notes += [f"To have {rivals} read, name it {column.name}."] if rivals else []
        elif rivals or keys[at] != letters(column.name):
            instead = f", and not from {rivals}" if rivals else ""
            notes.append(f"The column {column.name} is read from {quoted(headings[at])}{instead}.")
    return Match(columns, faults, notes)


def _choose(
    headings: Sequence[str], keys: Sequence[str], wanted: Sequence[Column]
) -> tuple[dict[str, int], list[str]]:
    columns, faults = {}, []
    for column in wanted:
        ranks = {at: column.ranks[key] for at, key in enumerate(keys) if key in column.ranks}
        lowest = min(ranks.values(), default=0)
        best = [at for at, rank in ranks.items() if rank == lowest]
        if best:
            columns[column.name] = best[0]
        elif column.required:
            why = (f": {why}" for name, why in column.unfit.items() if letters(name) in keys)
            faults.append(f"the column {column.name} is missing{next(why, '')}")
        if len({keys[at] for at in best}) > 1:
            both = " and ".join(quoted(headings[at]) for at in best[:5])
            faults.append(f"{both} could each be {column.name}: give one of them that name")
        elif len(best) > 1:
            faults.append(f"the column {column.name} stands twice")
    # Report a heading that looks misspelt. Ignoring it would give every row the default.
    missing = [column.name for column in wanted if column.name not in columns and not column.lax]
    known = {key for column in wanted for key in (*column.ranks, *map(letters, column.unfit))}
    unknown = [name for name, key in zip(headings, keys, strict=True) if name and key not in known]
    for heading in unknown[:100]:
        if match := nearest(heading, missing, cutoff=0.7) or _reworded(heading, missing):
            faults.append(f"unknown column {quoted(heading)}; did you mean {quoted(match)}?")
    return columns, faults


def _reworded(heading: str, columns: Sequence[str]) -> str | None:
    """The column whose last word the heading has: round_lot for "Odd lot" or "MinLot"."""
    words = {word.lower() for word in _WORD.findall(heading[:100])}
    return next((name for name in columns if name.rpartition("_")[2] in words), None)

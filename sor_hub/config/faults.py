"""What is wrong with a configuration or an import, and where."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import islice

from sor_hub.model.errors import HubError

MAX_FAULTS = 1000
_MAX_SHOWN_CHARS = 80
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")

Place = tuple[str | int, ...]
Finding = tuple[Place, str]


@dataclass(frozen=True)
class Fault:
    place: str
    """A dotted key, or a row and column. Empty when the fault is the whole file's."""
    message: str
    line: int | None = None

    def __str__(self) -> str:
        line = f"line {self.line}" if self.line else ""
        return ": ".join(part for part in (line, self.place, self.message) if part)


class ConfigError(HubError):
    """A file that is refused whole."""

    def __init__(self, faults: Iterable[Fault], source: str = "the configuration") -> None:
        self.faults = list(islice(faults, MAX_FAULTS))
        if len(self.faults) == 1:
            super().__init__(f"{source} is refused: {self.faults[0]}")
            return
        more = " or more" if len(self.faults) == MAX_FAULTS else ""
        listed = "".join(f"\n  {fault}" for fault in self.faults)
        super().__init__(f"{source} is refused, with {len(self.faults)} faults{more}:{listed}")


class StaleVersion(HubError):
    """Somebody else changed the configuration since this editor read it."""

    def __init__(self, expected: int, latest: int) -> None:
        super().__init__(
            f"the configuration is at version {latest}, not {expected}: "
            "read it again and redo the change"
        )
        self.latest = latest


class NoSuchVersion(HubError):
    def __init__(self, version: int | None) -> None:
        super().__init__(
            "there is no configuration yet: apply one with `sor-hub config apply FILE`"
            if version is None
            else f"there is no configuration version {version}"
        )


def quoted(text: str) -> str:
    """A user's text, safe to print and of a length to read."""
    return json.dumps(text if len(text) <= _MAX_SHOWN_CHARS else f"{text[:_MAX_SHOWN_CHARS]}...")


def dotted(place: Place) -> str:
    """A place as TOML spells it, with list positions from 0: `tiers.cross[1][0]`."""
    text = ""
    for part in place:
        if isinstance(part, int):
            text += f"[{part}]"
        else:
            bare = len(part) <= _MAX_SHOWN_CHARS and _BARE_KEY.fullmatch(part)
            text += f".{part if bare else quoted(part)}"
    return text.removeprefix(".")


def nearest(word: str, known: Iterable[str], cutoff: float = 0.6) -> str | None:
    by_lower_case = {name.lower(): name for name in islice(known, MAX_FAULTS)}
    matches = get_close_matches(word[:_MAX_SHOWN_CHARS].lower(), by_lower_case, 1, cutoff)
    return by_lower_case[matches[0]] if matches else None


def suggestion(word: str, known: Iterable[str]) -> str:
    match = nearest(word, known)
    return f"; did you mean {quoted(match)}?" if match else ""


def unknown_venue(name: str, venues: Iterable[str]) -> str:
    return f"there is no venue {quoted(name)}{suggestion(name, venues)}"

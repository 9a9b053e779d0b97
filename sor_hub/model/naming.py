"""What each venue calls each instrument, and which instruments it cannot name.

Two instruments never share a name at a venue, and none loses its meaning on the way. The tables
hold only the symbols that a venue writes differently, and venues with the same form share one.
"""

import re
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Literal

from sor_hub.model.config import Config, Feed, Instrument, Venue
from sor_hub.model.symbols import Symbology, translate

VenueSymbol = tuple[str, str]
"""Symbol (55) and SymbolSfx (65), which may be empty."""

Form = tuple[Symbology, Symbology] | Literal["plain", "nasdaq", "whole"]
"""The hub's symbology and the venue's, a value of `generic_fix`'s `suffix`, or no change."""

_LETTERS = re.compile(r"([A-Za-z]+)(.*)", re.DOTALL)
_SIGNS = frozenset("+=^#$*%~!@")
_SEPARATORS = " ./"
# Work is counted in units of checking one symbol that needs no translation.
_TRANSLATION_WORK = 20
_WORK_BETWEEN_PAUSES = 4000
_MAX_KEPT = 512


def split_symbol(symbol: str, suffix: str) -> VenueSymbol:
    """A symbol as that value of the `suffix` option sends it."""
    match = _LETTERS.fullmatch(symbol)
    if match is None:  # tag 55 cannot be empty, so one that starts with no letter goes whole too
        return symbol, ""
    return match[1], match[2] if suffix == "nasdaq" else match[2][1:]


def lost_sign(symbol: str) -> str:
    """The sign that `suffix = "plain"` would drop, if it drops more than a separator or a digit."""
    rest = split_symbol(symbol, "nasdaq")[1]
    lost = rest[:1] in _SIGNS or (len(rest) == 1 and not rest.isdigit())
    return rest[0] if lost else ""


def in_words(symbol: str, suffix: str | None) -> str:
    return f"{symbol} {suffix}" if suffix else symbol


class _Table:
    """Every instrument's name in one form."""

    def __init__(self, form: Form, symbols: Collection[str], pause: Callable[[], None]) -> None:
        self.names: dict[str, VenueSymbol] = {}
        self.refused: dict[str, str] = {}
        self._holders: dict[VenueSymbol, str] = {}
        work = 0
        for symbol in () if form == "whole" else symbols:
            work += 1
            if not (symbol.isalpha() and symbol.isupper()):
                self._add(symbol, form, symbols)
                work += _TRANSLATION_WORK
            if work >= _WORK_BETWEEN_PAUSES:
                work = 0
                pause()

    def _add(self, symbol: str, form: Form, symbols: Collection[str]) -> None:
        name = _name_in(form, symbol)
        if isinstance(name, str):
            self.refused[symbol] = name
        elif name != (symbol, ""):
            # Only "plain" can give two symbols one name. The name goes to the symbol that is spelt
            # like it: ABC rather than ABC1, and AGM.A rather than AGM-A. If neither is, the venue
            # can trade neither.
            owner = ".".join(filter(None, name))
            owned = form == "plain" and owner in symbols
            holder = self._holders.setdefault(name, owner if owned else symbol)
            self.names[symbol] = name
            if holder != symbol:
                self.refused[symbol] = _shared(symbol, name, holder)
                if not owned:
                    self.refused[holder] = _shared(holder, name, symbol)

    def holder(self, name: VenueSymbol, symbols: Collection[str]) -> str | None:
        """The instrument that goes by this name, if any does."""
        whole = name[0]
        itself = not name[1] and whole in symbols and whole not in self.names
        holder = whole if itself else self._holders.get(name)
        return None if holder in self.refused else holder


def _name_in(form: Form, symbol: str) -> VenueSymbol | str:
    """The symbol's name in that form, or a text that says why it has none."""
    if isinstance(form, str):
        if form == "plain" and (sign := lost_sign(symbol)):
            return f"{symbol} would lose its {sign}"
        return split_symbol(symbol, form)
    source, target = form
    text = translate(symbol, source, target)
    if text is None and translate(symbol, source, source) is None:
        return f"{symbol} is not a {source} symbol"
    if text is None:
        return f"{symbol} would be another security in {target}"
    root, _, suffix = text.partition(" ")
    return (root, suffix) if target == "cms" else (text, "")


def _shared(symbol: str, name: VenueSymbol, other: str) -> str:
    return f"{symbol} would share the name {in_words(*name)} with {other}"


class Naming:
    """A venue's names for instruments: one form, plus the exceptions in its `symbols` table."""

    def __init__(self, table: _Table, given: dict[str, str], symbols: Collection[str]) -> None:
        self.table = table
        self._exceptions = exceptions = {each: given[each] for each in given if each in symbols}
        self.clashes: dict[str, str] = {}
        takers: dict[str, str] = {}
        for symbol, text in exceptions.items():
            for name in _readings(text):
                other = table.holder(name, symbols)
                if other is not None and other not in exceptions:
                    self._clash(symbol, other, text, both=not name[1])
            if (other := takers.setdefault(text, symbol)) != symbol:
                self._clash(symbol, other, text, both=True)

    def _clash(self, symbol: str, other: str, text: str, *, both: bool) -> None:
        # With `both`, neither symbol can be traded, since the venue could mean either by the name.
        self.clashes[symbol] = _shared(symbol, (text, ""), other)
        if both:
            self.clashes[other] = _shared(other, (text, ""), symbol)

    def name(self, symbol: str) -> VenueSymbol:
        if symbol in self._exceptions:
            return self._exceptions[symbol], ""
        return self.table.names.get(symbol) or (symbol, "")

    def refusal(self, symbol: str) -> str | None:
        """Why the venue cannot name the instrument, if it cannot."""
        if symbol in self.clashes or symbol in self._exceptions:
            return self.clashes.get(symbol)
        return self.table.refused.get(symbol)

    def refusals(self) -> dict[str, str]:
        refused = self.table.refused.items()
        return {s: why for s, why in refused if s not in self._exceptions} | self.clashes


def awkward_symbols(among: Collection[Naming]) -> list[Collection[str]]:
    """A few sets that between them hold every symbol that any of these namings refuses."""
    tables = {naming.table for naming in among}
    clashes = {symbol for naming in among for symbol in naming.clashes}
    return [each for each in (clashes, *(table.refused for table in tables)) if each]


def _readings(text: str) -> Iterator[VenueSymbol]:
    """Each root and suffix that a venue might take a whole symbol for."""
    yield text, ""
    for cut in range(1, len(text)):
        yield text[:cut], text[cut:]
        if text[cut] in _SEPARATORS and text[cut + 1 :]:
            yield text[:cut], text[cut + 1 :]


class Instruments(dict[str, Instrument]):
    """The instruments by symbol. It never changes, so it also caches the venues' names for them."""

    def __init__(self, items: Iterable[tuple[str, Instrument]] = ()) -> None:
        super().__init__(items)
        self.tables: dict[Form, _Table] = {}
        self.namings: dict[tuple[object, ...], Naming] = {}


def form_of(config: Config, venue: Venue) -> Form:
    """How a venue's symbols are written.

    A plugin other than `generic_fix` is given the hub's symbol, unless the venue has a symbology.
    """
    hub, own = config.hub.symbology, venue.symbology
    if own is not None:
        return "whole" if hub is None or own == "hub" or own == hub else (hub, own)
    suffix = venue.options.get("suffix", "plain") if venue.plugin == "generic_fix" else "whole"
    return "plain" if suffix == "plain" else "nasdaq" if suffix == "nasdaq" else "whole"


def refused_when_plain(config: Config) -> Collection[str]:
    """The symbols that must not be sent as `suffix = "plain"` writes them."""
    symbols = config.instruments
    kept = symbols if isinstance(symbols, Instruments) else Instruments()
    if "plain" not in kept.tables:
        kept.tables["plain"] = _Table("plain", symbols, lambda: None)
    return kept.tables["plain"].refused


def namings(config: Config, pause: Callable[[], None] = lambda: None) -> dict[str, Naming]:
    """Each venue's naming. `pause` is called between short stretches of work."""
    symbols = config.instruments
    kept = symbols if isinstance(symbols, Instruments) else Instruments()
    if len(kept.namings) > _MAX_KEPT + len(config.venues):
        kept.namings = {}
    result = {}
    for name, venue in config.venues.items():
        form = form_of(config, venue)
        key = (form, *venue.symbols, *venue.symbols.values())
        naming = kept.namings.get(key)
        if naming is None:
            if form not in kept.tables:
                kept.tables[form] = _Table(form, symbols, pause)
            naming = kept.namings[key] = Naming(kept.tables[form], venue.symbols, symbols)
            if venue.symbols:
                pause()
        result[name] = naming
    return result


def feed_naming(config: Config, feed: Feed) -> Naming:
    """A market data source names instruments as a venue does."""
    venue = Venue(symbology=feed.symbology, symbols=feed.symbols)
    return namings(config.model_copy(update={"venues": {"": venue}}))[""]

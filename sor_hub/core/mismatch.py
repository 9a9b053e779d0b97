"""Whether a fill is for the instrument and the side that its slice asked for."""

import re

from sor_hub.model.attempts import Slice
from sor_hub.model.config import Config
from sor_hub.model.naming import VenueSymbol, in_words, split_symbol
from sor_hub.model.orders import Order, Side
from sor_hub.model.symbols import Symbology, translate
from sor_hub.model.venue_messages import Filled

_FORMS: tuple[Symbology, ...] = ("nasdaq", "cqs", "cms_spaced")
# Between a root and its suffix, venues write any of these, or nothing.
_SEPARATORS = re.compile(r"[ ./_-]+(?=[A-Z0-9])| +")


def mismatch(config: Config, order: Order, sent: Slice, report: Filled) -> str:
    """What the venue says that it traded, if that is something else. Else ""."""
    said = []
    buys = order.side is Side.BUY
    if report.side is not None and order.seller is None and (report.side is Side.BUY) != buys:
        said.append(report.side.replace("_", " "))
    symbol = in_words(report.symbol, report.suffix)
    if report.symbol and symbol != order.symbol:
        sent_as = (sent.venue_symbol, sent.venue_suffix)
        if not is_spelling(config, order.symbol, sent_as, (report.symbol, report.suffix)):
            said.append(symbol)
    return " ".join(said)


def is_spelling(
    config: Config, symbol: str, sent_as: tuple[str | None, str | None], given: VenueSymbol
) -> bool:
    """Whether the name that a venue has `given` is one for the hub's `symbol`."""
    said, joined = in_words(*given), "".join(given)
    root, suffix = split_symbol(symbol, "plain")
    if sent_as[0] is not None:
        root, suffix = sent_as[0], sent_as[1] or ""
    # Many venues leave SymbolSfx out of their reports, so the root alone is accepted too.
    spellings = {symbol, root, in_words(root, suffix)}
    if said in spellings or joined == symbol:
        return True
    sources = (config.hub.symbology,) if config.hub.symbology else _FORMS
    translations = (translate(symbol, source, form) for source in sources for form in _FORMS)
    spellings.update(filter(None, translations))
    if said in spellings:
        return True
    is_another = joined in config.instruments
    return not is_another and _bare(said) in map(_bare, spellings)


def _bare(symbol: str) -> str:
    return _SEPARATORS.sub("", symbol.upper())

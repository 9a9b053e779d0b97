"""Symbols' market states, from SecurityStatus (35=f).

A source tells of one thing at a time, while a status on the channel replaces all that the hub
knew. So what has been heard is laid over what was known before this process began.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal

from sor_hub.feed.book import Unusable, read_number
from sor_hub.fix.codec import Tags
from sor_hub.model.config import Feed, StatusMeaning
from sor_hub.model.market import MarketStatus
from sor_hub.model.numbers import decimal_text
from sor_hub.quotes.parser import MAX_PRICE, parse_status

State = dict[str, str | bool | None]
"""Some or all of the keys of a status on the channel."""

_HALTED: State = {"status": "halted"}
_RESTRICTED: State = {"short_sale_restricted": True}
_RESUMPTION = ("halted", "trading")
_EFFECTS: dict[StatusMeaning, State] = {
    "halted": _HALTED,
    "trading": {"status": "trading"},
    "restricted": _RESTRICTED,
    "unrestricted": {"short_sale_restricted": False},
    "nothing": {},
}
# SecurityTradingStatus (326). 1 is an opening delay, 2 a halt and 4 "no open, no resume". 3 is a
# resumption, and 17 "ready to trade".
_MEANINGS: dict[str, StatusMeaning] = {str(code): "nothing" for code in range(1, 28)}
_MEANINGS |= {"1": "halted", "2": "halted", "4": "halted", "3": "trading", "17": "trading"}
_INDICATIONS = ("5", "6", "15")  # Their HighPx and LowPx are where the stock may open.
_END_OF_SESSION = "18"
# ShortSaleRestriction is 1687, or 8000 before FIX 5.0. 3 asks for a borrow, and sets no price test.
_SHORT_SALES: dict[str, StatusMeaning] = {
    "0": "unrestricted",
    "1": "restricted",
    "2": "restricted",
    "3": "nothing",
}


def read_status(tags: Tags, settings: Feed) -> tuple[State, str]:
    """What a message changes, and its fault. A faulty one can halt or restrict, but no more."""
    said: State = {}
    fault, code = "", tags.get("326", "")
    for what, value, meanings in (
        ("trading status", code, _MEANINGS | settings.status_codes),
        ("short sale restriction", tags.get("1687") or tags.get("8000"), _SHORT_SALES),
    ):
        if value and value in meanings:
            said |= _EFFECTS[meanings[value]]
        elif value:
            fault = f"the {what} {value[:20]!r} is unknown"
    if code == _END_OF_SESSION:
        said |= {"limit_down": None, "limit_up": None}
    else:
        try:
            said |= _bands(tags, settings.high_low_bands and code not in _INDICATIONS)
        except Unusable as error:
            fault = f"bad price bands: {error}"
    return _bars(said) if fault else said, fault


def _bars(state: State) -> State:
    """Only its halt and its restriction, if it has them."""
    return dict(state.items() & (_HALTED | _RESTRICTED).items())


def _bands(tags: Tags, high_low: bool) -> State:
    """A price of 0 takes a band away."""
    bands: State = {}
    for key, limit, extreme in (("limit_down", "1148", "333"), ("limit_up", "1149", "332")):
        if text := tags.get(limit) or (high_low and tags.get(extreme)):
            price, spelt = read_number(text, MAX_PRICE)
            bands[key] = spelt if price else None
    if _crossed(bands):
        raise Unusable(f"{bands['limit_down']} is above {bands['limit_up']}")
    return bands


def _crossed(state: State) -> bool:
    low, high = state.get("limit_down"), state.get("limit_up")
    return isinstance(low, str) and isinstance(high, str) and Decimal(low) > Decimal(high)


class States:
    """It has at most one entry for each symbol in the hash, and each that a feed has asked for."""

    def __init__(self, stored: Iterable[tuple[str, bool, bool, int]] = ()) -> None:
        """`stored` has the hubs' own halts and restrictions, which outlast Redis's memory."""
        self.unsent: dict[str, None] = {}
        # A halt that ended before it was sent. It still goes first, to stop the orders at work.
        self.brief_halts: dict[str, str] = {}
        self._heard: dict[str, State] = {}
        self._heard_us: dict[str, int] = {}
        self._earlier: dict[str, State] = {}
        self._earlier_us: dict[str, int] = {}
        for symbol, halted, restricted, at_us in stored:
            if known := (_HALTED if halted else {}) | (_RESTRICTED if restricted else {}):
                self._earlier.setdefault(symbol, {}).update(known)
                self._earlier_us[symbol] = max(at_us, self._earlier_us.get(symbol, 0))

    def hear(self, symbol: str, said: State, at_us: int) -> None:
        if not said:
            return
        before = self._whole(symbol)
        if symbol in self.unsent and (before["status"], said.get("status")) == _RESUMPTION:
            self.brief_halts[symbol] = self.message(symbol)
        if _crossed(before | said):  # One band has moved past where the other was.
            said = {"limit_down": None, "limit_up": None} | said
        self._heard.setdefault(symbol, {}).update(said)
        self._heard_us[symbol] = at_us
        self.unsent[symbol] = None

    def reconcile(self, in_hash: list[bytes], now_us: int) -> None:
        """Take the hash's values at a new connection. What it lacks is sent again."""
        for value in in_hash:
            with suppress(ValueError):
                if status := parse_status(value, now_us, stored=True):
                    self._recall(status)
        present = set(in_hash)
        self.unsent |= {
            each: None for each in self._heard if self.message(each).encode() not in present
        }

    def _recall(self, status: MarketStatus) -> None:
        symbol = status.symbol
        state: State = {
            "status": "halted" if status.halted else "trading",
            "short_sale_restricted": status.short_sale_restricted,
            "limit_down": decimal_text(status.limit_down) if status.limit_down else None,
            "limit_up": decimal_text(status.limit_up) if status.limit_up else None,
        }
        # Redis may have come back from an old copy, which must lift nothing.
        if status.at_us < self._earlier_us.get(symbol, 0):
            state |= _bars(self._earlier[symbol])
        else:
            self._earlier_us[symbol] = status.at_us
        self._earlier[symbol] = state

    def message(self, symbol: str) -> str:
        state = self._whole(symbol)
        if _crossed(state):  # The band that was heard is the newer one.
            state |= {"limit_down": None, "limit_up": None} | self._heard[symbol]
        told = {key: state[key] for key in sorted(state) if state[key]}
        return json.dumps({"symbol": symbol, **told, "source_time_us": self._heard_us[symbol]})

    def _whole(self, symbol: str) -> State:
        return _EFFECTS["trading"] | self._earlier.get(symbol, {}) | self._heard.get(symbol, {})

"""Names for FIX fields, and for the values of those that are codes."""

from sor_hub.fix.names import MESSAGE_NAMES, TAG_NAMES

_STATES = (
    "0 new, 1 part filled, 2 filled, 3 done for day, 4 cancelled, 5 replaced, 6 pending cancel, "
    "8 rejected, A pending new, C expired"
)

_VALUES = {
    "20": "0 new, 1 bust, 2 correction, 3 status",
    "39": _STATES,
    "40": "1 market, 2 limit",
    "54": "1 buy, 2 sell, 5 sell short, 6 sell short exempt, 8 cross, 9 cross short",
    "59": "0 day, 3 immediate or cancel, 4 fill or kill",
    "71": "0 new, 1 replace, 2 cancel",
    "87": "0 accepted, 1 rejected, 2 account rejected, 3 received",
    "150": f"{_STATES}, F trade, G correction, H bust, I status",
    "452": "1 executing firm, 14 give-up",
    "20001": "L leg-in, P ping",
    "20003": "H high, L low",
}


def _table(listed: str) -> dict[str, str]:
    return dict(entry.strip().split(" ", 1) for entry in listed.split(","))


_FIELD_NAMES = {str(tag): name for tag, name in TAG_NAMES.items()}
_VALUE_NAMES = {tag: _table(listed) for tag, listed in _VALUES.items()} | {"35": MESSAGE_NAMES}


def field_name(tag: str) -> str:
    return _FIELD_NAMES.get(tag, "")


def value_name(tag: str, value: str) -> str:
    return _VALUE_NAMES.get(tag, {}).get(value, "")

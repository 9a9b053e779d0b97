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
    "43": "Y may be a repeat",
    "102": "0 too late, 1 unknown order, 2 venue's option, 3 already pending, 99 other",
    "103": "0 venue's option, 1 unknown symbol, 2 exchange closed, 3 over a limit, 4 too late, "
    "5 unknown order, 6 duplicate, 8 stale, 11 unsupported, 13 wrong quantity, 99 other",
    "123": "Y gap fill, N reset",
    "141": "Y start again at 1",
    "340": "1 halted, 2 open, 3 closed",
    "373": "0 invalid tag, 1 required tag missing, 2 tag not for this type, 3 undefined tag, "
    "4 no value, 5 wrong value, 6 wrong format, 9 wrong CompID, 10 wrong SendingTime, "
    "11 invalid type, 13 repeated tag, 14 tag out of order, 15 group out of order, "
    "16 wrong group count, 99 other",
    "380": "0 other, 1 unknown id, 2 unknown security, 3 unsupported type, 4 not available, "
    "5 required field missing, 6 not authorised",
    "851": "1 added, 2 removed, 3 routed out",
    "150": f"{_STATES}, F trade, G correction, H bust, I status",
    "452": "1 executing firm, 14 give-up",
    "20001": "L leg-in, P ping",
    "20003": "H high, L low",
}


def _table(listed: str) -> dict[str, str]:
    return dict(entry.strip().split(" ", 1) for entry in listed.split(","))


_FIELD_NAMES = {str(tag): name for tag, name in TAG_NAMES.items()}
_VALUE_NAMES = {tag: _table(listed) for tag, listed in _VALUES.items()} | dict.fromkeys(
    ("35", "372"), MESSAGE_NAMES
)


def field_name(tag: str) -> str:
    return _FIELD_NAMES.get(tag, "")


def value_name(tag: str, value: str) -> str:
    return _VALUE_NAMES.get(tag, {}).get(value, "")

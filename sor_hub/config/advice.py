"""Warnings about a configuration that is valid, but will not trade all that it seems to."""

from collections.abc import Iterator
from functools import cache
from heapq import nsmallest
from itertools import islice
from typing import Any

from sor_hub.config.faults import dotted
from sor_hub.config.profiles import shipped
from sor_hub.config.refdata import KEY_COLUMNS, Cells, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.config.stock import Stock, stock_facts
from sor_hub.model.config import Config, Instrument, Venue
from sor_hub.model.naming import Naming, form_of, namings

_EXAMPLES = 3
_OPTION_TAGS = {
    "exec_inst": 18,
    "rule_80a": 47,
    "security_type": 167,
    "capacity": 528,
    "short_exempt_reason": 1688,
}
# The tags that `generic_fix` puts in each side of a cross. Any other goes in its body.
_SIDE_TAGS = frozenset({1, 12, 13, 58, 75, 77, 203, 229, 528, 529, 581, 582, 660})


def warnings(config: Config) -> list[str]:
    return [*dictionary_warnings(config), *capacity_warnings(config), *symbol_warnings(config)]


def with_symbols(snapshot: Snapshot) -> Config:
    """All that the warnings read of a version: its document, and its instruments' symbols."""
    symbols = (key[0] for key in snapshot.refdata[Kind.INSTRUMENTS].values)
    instruments = dict.fromkeys(symbols, Instrument())
    return Config.model_validate(snapshot.document).model_copy(update={"instruments": instruments})


def kept_notes(written: Snapshot, whole: Snapshot) -> list[str]:
    """One sentence for each kind of imported entry that `whole` has, though `written` lacks it."""
    sentences = []
    for kind, entries in whole.refdata.items():
        if kept := entries.imported - written.refdata[kind].values.keys():
            names = ", ".join(_entry_name(kind, key) for key in nsmallest(_EXAMPLES, kept))
            more = f" and {len(kept) - _EXAMPLES:,} more" if len(kept) > _EXAMPLES else ""
            sentences.append(
                f"imported {kind} that the configuration leaves out are kept, and still trade: "
                f"{names}{more}. To remove any, list them in a CSV file headed "
                f"{','.join(KEY_COLUMNS[kind])} and run: sor-hub refdata remove {kind} FILE"
            )
    return sentences


def _entry_name(kind: Kind, key: Cells) -> str:
    return key[0] if kind is Kind.INSTRUMENTS else f"{key[0]} at {key[1]}"


def dictionary_warnings(config: Config) -> list[str]:
    """One sentence for each `generic_fix` venue whose messages the stock dictionary rejects."""
    sentences = []
    for name, venue in config.venues.items():
        version = str(venue.options.get("version", "FIX.4.4"))
        # An exchange's profile follows that exchange's own dictionary.
        is_stock = venue.profile is None or venue.profile not in shipped().keys() - {"standard"}
        if venue.plugin != "generic_fix" or version not in stock_facts() or not is_stock:
            continue
        stock = stock_facts()[version]
        faults = [
            *_member_faults(venue, stock),
            *_order_faults(venue.options, stock),
            *_carried_faults(venue.options, stock),
            *_message_faults(venue.options, stock),
            *_logon_faults(venue.options, stock),
            *_suffix_faults(config, name, stock),
        ]
        if faults:
            sentences.append(
                f"if {name} checks messages against the stock {version} dictionary, it will "
                f"reject {'; '.join(faults)}."
            )
    return sentences


def _omitted(options: dict[str, Any], kind: str) -> set[int]:
    return set(map(_tag, options.get("omit_tags", {}).get(kind, ())))


def _is_rejected(options: dict[str, Any], stock: Stock, tag: int, kinds: str) -> bool:
    """Whether one of these types of message would carry the tag, and has no place for it."""
    return tag not in stock.header and any(
        tag not in stock.messages[kind] and tag not in _omitted(options, kind)
        for kind in kinds
        if kind in stock.messages
    )


def _member_faults(venue: Venue, stock: Stock) -> Iterator[str]:
    options = venue.options
    places = {"mpid_tag": (109, "the MPID", "DFH")}
    if "s" not in stock.messages:
        places["contra_mpid_tag"] = (375, "the seller of a cross", "D")
        if not stock.takes(54, options.get("exempt_cross_side", "9")):
            yield "54=A (remove exempt_cross_side)"
    for option, (default, what, kinds) in places.items():
        tag = _tag(options.get(option, default))
        if _is_rejected(options, stock, tag, kinds):
            cures = [] if venue.profile == "standard" else ['set profile = "standard"']
            cures += [f"remove {option}"] if option in options else []
            yield f"tag {tag}, {what} ({' and '.join(cures)})"
    yield from _value_faults(stock, 447, options.get("party_id_source", "D"), "party_id_source")


def _order_faults(options: dict[str, Any], stock: Stock) -> Iterator[str]:
    added = [(tag, options[key], key) for key, tag in _OPTION_TAGS.items() if key in options]
    if "qcc_tag" in options:
        added.append((_tag(options["qcc_tag"]), options.get("qcc_value", "Y"), "qcc_tag"))
    for key in ("extra_tags", "post_only_tags"):
        added += [(_tag(t), value, f"it from {key}") for t, value in options.get(key, {}).items()]
    for tag, value, source in added:
        if _is_rejected(options, stock, tag, "D"):
            yield f"tag {tag} (remove {source})"
        elif tag not in _SIDE_TAGS and _is_rejected(options, stock, tag, "s"):
            yield f"tag {tag} in a cross (remove {source})"
        else:
            yield from _value_faults(stock, tag, value, source)


def _carried_faults(options: dict[str, Any], stock: Stock) -> Iterator[str]:
    for key in ("carry_tags", "contra_carry_tags"):
        for tag in sorted(set(map(_tag, options.get(key, {}).values()))):
            if _is_rejected(options, stock, tag, "D"):
                yield f"tag {tag} (remove it from {key})"


def _message_faults(options: dict[str, Any], stock: Stock) -> Iterator[str]:
    for kind, allowed in stock.messages.items():
        source = f"it from add_tags.{kind}"
        fields = [text.partition("=") for text in options.get("add_tags", {}).get(kind, ())]
        added = {int(tag): value for tag, _, value in fields}
        for tag, value in added.items():
            if tag in allowed or tag in stock.header:
                yield from _value_faults(stock, tag, value, source)
            else:
                yield f"tag {tag} in 35={kind} (remove {source})"
        for tag in sorted(_omitted(options, kind) & (stock.required[kind] - added.keys())):
            yield f"35={kind} without tag {tag} (remove it from omit_tags.{kind})"


def _logon_faults(options: dict[str, Any], stock: Stock) -> Iterator[str]:
    for option, tag in (("username", 553), ("password_env", 554), ("next_expected", 789)):
        if options.get(option) and tag not in stock.logon:
            yield f"tag {tag} in the Logon (remove {option}, or use FIX.4.4)"
    for tag in map(_tag, options.get("logon_tags", ())):
        if tag not in stock.logon | stock.header:
            yield f"tag {tag} in the Logon (remove it from logon_tags)"


def _suffix_faults(config: Config, name: str, stock: Stock) -> Iterator[str]:
    if 65 not in stock.values:
        return
    naming = namings(config)[name]
    suffixes = (
        naming.name(symbol)[1] for symbol in naming.table.names if not naming.refusal(symbol)
    )
    if suffix := next((each for each in suffixes if not stock.takes(65, each)), None):
        yield f'a suffix such as 65={suffix} (set symbology = "hub", to send symbols whole)'


def _value_faults(stock: Stock, tag: int, value: object, source: str) -> Iterator[str]:
    if not stock.takes(tag, value):
        yield f"{tag}={value} (give a value that FIX defines, or remove {source})"


def _tag(value: object) -> int:
    """A tag in any of the spellings that the plugin takes, such as 115, "115" and 115.0."""
    return 1 if value is True else int(float(str(value)))


def capacity_warnings(config: Config) -> list[str]:
    """A venue's own `carry_tags` replaces its profile's whole, and so may drop the capacity."""
    return [
        f"{name} is not told an order's own capacity, since {dotted(('venues', name))}.options."
        "carry_tags replaces its profile's: add tag 528 to it."
        for name, venue in config.venues.items()
        if venue.profile in shipped() and venue.plugin == "generic_fix"
        if (routes := venue.options.get("carry_tags")) and {47, 528}.isdisjoint(map(_tag, routes))
    ]


def symbol_warnings(config: Config) -> list[str]:
    """One sentence for each venue that cannot name some of the instruments."""
    refusals = cache(Naming.refusals)
    sentences = []
    for name, naming in namings(config).items():
        if refused := refusals(naming):
            place = dotted(("venues", name))
            examples = "; ".join(islice(refused.values(), _EXAMPLES))
            more = "; ..." if len(refused) > _EXAMPLES else ""
            cure = f"give each a name of its own in {place}.symbols"
            if form_of(config, config.venues[name]) == "plain":
                hub = "" if config.hub.symbology else "hub.symbology and "
                cure = f"set {hub}{place}.symbology, or {cure}"
            sentences.append(
                f"{name} cannot name {len(refused):,} of the {len(config.instruments):,} "
                f"instruments, and gets no order in them (symbol_unsupported: {examples}{more}): "
                f"{cure}."
            )
    return sentences

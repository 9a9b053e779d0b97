"""Warnings about a configuration that is valid, but will not trade all that it seems to."""

from collections.abc import Iterator
from functools import cache
from heapq import nsmallest
from itertools import islice

from sor_hub.config.faults import dotted
from sor_hub.config.profiles import shipped
from sor_hub.config.refdata import KEY_COLUMNS, Cells, Kind
from sor_hub.config.snapshot import Snapshot
from sor_hub.config.stock import STOCK, Stock
from sor_hub.model.config import Config, Instrument, Venue
from sor_hub.model.naming import Naming, form_of, namings

_EXAMPLES = 3
_OPTION_TAGS = {"exec_inst": 18, "rule_80a": 47, "security_type": 167, "short_exempt_reason": 1688}
_PARTY_ID = 448


def warnings(config: Config) -> list[str]:
    return [*dictionary_warnings(config), *symbol_warnings(config)]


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
        if venue.plugin != "generic_fix" or version not in STOCK or not is_stock:
            continue
        if faults := [*_member_faults(venue, version), *_option_faults(venue, STOCK[version])]:
            sentences.append(
                f"if {name} checks messages against the stock {version} dictionary, it will "
                f"reject {'; '.join(faults)}."
            )
    return sentences


def _member_faults(venue: Venue, version: str) -> Iterator[str]:
    stock = STOCK[version]
    places = {"mpid_tag": (109, "the MPID", stock.order - stock.not_in_cancel_or_query)}
    if version == "FIX.4.2":
        places["contra_mpid_tag"] = (375, "the seller of a cross", stock.order)
    for option, (default, what, allowed) in places.items():
        tag = _tag(venue.options.get(option, default))
        if tag not in allowed | stock.header and (option, tag) != ("mpid_tag", _PARTY_ID):
            cures = [] if venue.profile == "standard" else ['set profile = "standard"']
            cures += [f"remove {option}"] if option in venue.options else []
            yield f"tag {tag}, {what} ({' and '.join(cures)})"


def _option_faults(venue: Venue, stock: Stock) -> Iterator[str]:
    options = venue.options
    added = [(tag, options[key], key) for key, tag in _OPTION_TAGS.items() if key in options]
    if "qcc_tag" in options:
        added.append((_tag(options["qcc_tag"]), options.get("qcc_value", "Y"), "qcc_tag"))
    for text, value in options.get("extra_tags", {}).items():
        added.append((_tag(text), value, "it from extra_tags"))
    for tag, value, source in added:
        if tag not in stock.order | stock.header:
            yield f"tag {tag} (remove {source})"
        elif tag in stock.not_in_cross:
            yield f"tag {tag} in a cross (remove {source})"
        elif tag in stock.values and not {*str(value).split()} <= {*stock.values[tag].split()}:
            yield f"{tag}={value} (give a value that FIX defines, or remove {source})"
    for option, tag in (("username", 553), ("password_env", 554)):
        if option in options and not stock.logon_has_password:
            yield f"tag {tag} in the Logon (remove {option}, or use FIX.4.4)"


def _tag(value: object) -> int:
    """A tag in any of the spellings that the plugin takes, such as 115, "115" and 115.0."""
    return 1 if value is True else int(float(str(value)))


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

"""Checks that span keys.

They read the document itself, not the model, so that they still run when the schema has refused
other keys. A key that the schema refused is passed over.
"""

import re
from collections.abc import Iterator
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo, available_timezones

from pydantic import ValidationError

from sor_hub.config.faults import Finding, Place, dotted, quoted, suggestion, unknown_venue
from sor_hub.config.syntax import Document
from sor_hub.fix.options import FixOptions
from sor_hub.model.config import BestPrice, Hub, Schedule, Venue
from sor_hub.model.numbers import decimal_text
from sor_hub.model.values import exact_number, variable_in
from sor_hub.model.wire import VENUE_PEER

_ORDERED_KEYS = (
    ("min_size", "max_size"),
    ("min_notional", "max_notional"),
    ("sla_ms", "timeout_ms"),
    ("day_order_ms", "sla_ms"),
)
_SECRET_KEY = re.compile(
    r"(.*[_-])?(password|passwd|passphrase|secret|token|api_?key)|0*554|0*925", re.IGNORECASE
)
# Password and NewPassword, and their encrypted forms.
_SECRET_LOGON_TAG = re.compile(r"[\s+0]*(554|925|1402|1404)\s*")
_NEVER_STORED = (
    "a secret is never stored: put it in an environment variable, and name that in password_env"
)


def table(value: Any) -> Document:
    return value if isinstance(value, dict) else {}


def tables(document: Document, key: str) -> Iterator[tuple[str, Document]]:
    return (
        (name, each) for name, each in table(document.get(key)).items() if isinstance(each, dict)
    )


def cross_findings(document: Document, refused: set[Place]) -> Iterator[Finding]:
    venues = table(document.get("venues"))
    yield from _time_zone(("hub",), table(document.get("hub")))
    for section in ("sessions", "venues", "feeds"):
        for name, peer in tables(document, section):
            yield from _time_zone((section, name, "hours"), table(peer.get("hours")))
    yield from _crosses(document)
    yield from _schedule(table(document.get("schedule")), refused)
    yield from _sessions(document)
    yield from _headroom(table(document.get("best_price")), refused)
    yield from _tiers(("tiers",), table(document.get("tiers")), venues)
    for mpid, tiers in tables(document, "tier_overrides"):
        yield from _tiers(("tier_overrides", mpid), tiers, venues)
    for name, venue in tables(document, "venues"):
        yield from _limits(("venues", name), venue, refused)
        yield from _symbols(("venues", name), venue, table(document.get("hub")))
    for name, feed in tables(document, "feeds"):
        yield from _symbols(("feeds", name), feed, table(document.get("hub")))
        if ("feeds", name, "options") not in refused:
            yield from _feed_options(("feeds", name, "options"), table(feed.get("options")))
    yield from _fix_identities(document)
    for section in ("business_units", "give_ups"):
        for name, member in tables(document, section):
            for venue_name in table(member.get("mpids")):
                if venue_name not in venues:
                    yield (section, name, "mpids", venue_name), unknown_venue(venue_name, venues)


def secret_findings(document: Document) -> Iterator[Finding]:
    for section in ("sessions", "venues", "feeds"):
        for name, settings in tables(document, section):
            yield from secrets_in((section, name), settings)


def secrets_in(place: Place, value: Any) -> Iterator[Finding]:
    for key, item in enumerate(value) if isinstance(value, list) else table(value).items():
        if place[-1:] == ("logon_tags",) and variable_in(item):
            continue
        name = str(item).partition("=")[0] if place[-2:-1] == ("add_tags",) else key
        if place[-1:] == ("logon_tags",) and _SECRET_LOGON_TAG.fullmatch(str(key)):
            yield (*place, key), 'a secret is never stored: name its variable here, as "$NAME"'
        elif isinstance(name, str) and _SECRET_KEY.fullmatch(name):
            yield (*place, key), _NEVER_STORED
        else:
            yield from secrets_in((*place, key), item)


def _crosses(document: Document) -> Iterator[Finding]:
    lacking = {name for name, venue in tables(document, "venues") if venue.get("crosses") is False}
    every: list[tuple[Place, Document]] = [(("tiers",), table(document.get("tiers")))]
    every += ((("tier_overrides", mpid), each) for mpid, each in tables(document, "tier_overrides"))
    for place, services in every:
        tiers = services.get("cross")
        for level, tier in enumerate(tiers if isinstance(tiers, list) else ()):
            for position, name in enumerate(tier if isinstance(tier, list) else ()):
                if isinstance(name, str) and name in lacking:
                    yield (*place, "cross", level, position), f"{quoted(name)} takes no crosses"


def _time_zone(place: Place, section: Document) -> Iterator[Finding]:
    name = section.get("timezone", Hub.model_fields["timezone"].default)
    if not isinstance(name, str):
        return
    try:
        ZoneInfo(name[:100])
    except (KeyError, ValueError, OSError, ImportError, TypeError):
        hint = suggestion(name, available_timezones()) or '; give one such as "America/New_York"'
        yield (*place, "timezone"), f"there is no time zone {quoted(name)}{hint}"


def _schedule(schedule: Document, refused: set[Place]) -> Iterator[Finding]:
    if schedule.get("days") == []:
        yield ("schedule", "days"), "names no day, so the services would never open"
    hours = {key: schedule[key] for key in ("opens", "closes") if key in schedule}
    if len(hours) == 2 and refused.isdisjoint(("schedule", key) for key in hours):
        parsed = Schedule.model_validate(hours)
        if parsed.opens == parsed.closes:
            yield ("schedule", "closes"), "is the same as opens; leave both out to stay open"


def _sessions(document: Document) -> Iterator[Finding]:
    for name, session in tables(document, "sessions"):
        if name.startswith(VENUE_PEER):
            yield (
                ("sessions", name),
                f'the name cannot start with "{VENUE_PEER}", which marks a venue',
            )
        if session.get("partitions") == []:
            yield ("sessions", name, "partitions"), "must name at least one partition"


def _headroom(section: Document, refused: set[Place]) -> Iterator[Finding]:
    keys = ("headroom_low_pct", "headroom_high_pct")
    if refused.isdisjoint(("best_price", key) for key in keys):
        low, high = (section.get(key, BestPrice.model_fields[key].default) for key in keys)
        if low > high:
            given = next(key for key in keys if key in section)
            yield ("best_price", given), f"{keys[0]} ({low}) is above {keys[1]} ({high})"


def _tiers(place: Place, services: Document, venues: Document) -> Iterator[Finding]:
    for service, tiers in services.items():
        seen = set()
        for level, tier in enumerate(tiers if isinstance(tiers, list) else ()):
            if tier == []:
                yield (*place, service, level), "this tier names no venue"
            for position, name in enumerate(tier if isinstance(tier, list) else ()):
                if not isinstance(name, str):
                    continue
                here = (*place, service, level, position)
                if name not in venues:
                    yield here, unknown_venue(name, venues)
                elif name in seen:
                    yield here, f"{quoted(name)} stands twice in this service's tiers"
                seen.add(name)


def _limits(place: Place, venue: Document, refused: set[Place]) -> Iterator[Finding]:
    def number(key: str) -> Decimal | None:
        value = venue.get(key, Venue.model_fields[key].default)
        return None if value is None or (*place, key) in refused else exact_number(value)

    for low_key, high_key in _ORDERED_KEYS:
        low, high = number(low_key), number(high_key)
        if low is not None and high is not None and low > high:
            yield (
                (*place, low_key if low_key in venue else high_key),
                f"{low_key} ({decimal_text(low)}) is above {high_key} ({decimal_text(high)})",
            )


def _symbols(place: Place, venue: Document, hub: Document) -> Iterator[Finding]:
    if venue.get("symbology", "hub") != "hub" and "symbology" not in hub:
        yield (*place, "symbology"), "needs hub.symbology, which says what to translate from"
    owners: dict[str, str] = {}
    for symbol, name in table(venue.get("symbols")).items():
        if isinstance(name, str) and (owner := owners.setdefault(name, symbol)) != symbol:
            yield (*place, "symbols", symbol), f"{quoted(name)} is the name of {quoted(owner)} too"


def _feed_options(place: Place, options: Document) -> Iterator[Finding]:
    try:
        FixOptions.model_validate(options)
    except ValidationError as error:
        for fault in error.errors():
            key, message = fault["loc"][0], fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "extra_forbidden":
                message = f"is not a session option{suggestion(str(key), FixOptions.model_fields)}"
            yield (*place, key), "is required" if fault["type"] == "missing" else message
    for key, fixed in (("reset_on_logon", True), ("reset_daily", False), ("next_expected", False)):
        if options.get(key, fixed) != fixed:
            yield (*place, key), "a feed stores no sequence numbers, and resets them at every logon"


def _fix_identities(document: Document) -> Iterator[Finding]:
    """Find venues with the same version and CompIDs, which a counterparty could not tell apart."""
    comp_id = table(document.get("hub")).get("comp_id")
    owners: dict[tuple[str, ...], str] = {}
    for name, venue in tables(document, "venues"):
        options = table(venue.get("options"))
        if venue.get("plugin", "generic_fix") != "generic_fix" and "target_comp_id" not in options:
            continue
        identity = (
            str(options.get("version", "FIX.4.4")),
            str(options.get("sender_comp_id", comp_id)),
            str(options.get("target_comp_id", name)),
        )
        if (owner := owners.setdefault(identity, name)) != name:
            yield (
                ("venues", name, "options", "target_comp_id"),
                f"the FIX version and CompIDs are the same as those of {dotted(('venues', owner))}",
            )

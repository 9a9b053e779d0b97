"""A section's entries, searched and a page at a time."""

from heapq import nsmallest
from itertools import islice
from typing import Any

from control_panel.forms.texts import show
from control_panel.queries.reading import PAGE_ROWS, Page, page_of
from sor_hub.model.config import Config

_MOST_SHOWN = 6


def find(config: Config, key: str, search: str, after: str) -> Page:
    """By any part of a name, or of a member's MPID. A whole name that matches comes first."""
    entries: dict[str, Any] = getattr(config, key)
    wanted = search.strip().lower()
    exact = sorted({search.strip(), wanted, wanted.upper()} & entries.keys())
    names = (
        name
        for name, entry in entries.items()
        if name > after and name not in exact
        if wanted in name.lower()
        or (key == "business_units" and wanted in "\n".join(entry.mpids.values()).lower())
    )
    found = [{"name": name} for name in nsmallest(PAGE_ROWS + 1, names)]
    page = page_of(found, PAGE_ROWS, lambda row: row["name"])
    shown = ([] if after else exact) + [row["name"] for row in page.items]
    rows = [{"name": it, "cells": _cells(config, key, it, wanted)} for it in shown]
    return Page(rows, page.next)


def _few(items: list[str]) -> str:
    more = f" and {len(items) - _MOST_SHOWN:,} more" if len(items) > _MOST_SHOWN else ""
    return ", ".join(islice(items, _MOST_SHOWN)) + more


def _cells(config: Config, key: str, name: str, wanted: str) -> dict[str, str]:
    """By heading. One that ends in # is of a number."""
    entry = getattr(config, key)[name]
    match key:
        case "venues":
            address = (entry.options.get(each) for each in ("host", "port"))
            placed = [
                f"{service} {number}"
                for service, tiers in config.tiers.items()
                for number, tier in enumerate(tiers, 1)
                if name in tier
            ]
            return {
                "Profile": entry.profile or "",
                "Plugin": entry.plugin,
                "Address": ":".join(str(each) for each in address if each),
                "Tiers": _few(placed),
                "Enabled": show(entry.enabled),
            }
        case "sessions":
            return {
                "Role": entry.role,
                "Version": entry.version,
                "May log on from": _few(list(map(str, entry.allow))),
                "Members": _few(list(entry.business_units or ["any"])),
            }
        case "business_units":
            mpids = sorted(entry.mpids.items(), key=lambda pair: wanted not in pair[1].lower())
            limits = entry.risk.model_dump(mode="json", exclude_unset=True) if entry.risk else {}
            default = "the default limits" if config.risk.default_limits and not entry.risk else ""
            figures = [k if isinstance(v, list | dict) else f"{k} {v}" for k, v in limits.items()]
            return {
                "MPIDs": _few([f"{mpid} at {venue}" for venue, mpid in mpids]),
                "Limits": _few(figures) or default,
            }
        case "instruments":
            values = entry.model_dump(mode="json").items()
            return {f"{k.replace('_', ' ').capitalize()}#": show(value) for k, value in values}
    return {"Tiers": "; ".join(f"{k}: {' then '.join(map(show, v))}" for k, v in entry.items())}

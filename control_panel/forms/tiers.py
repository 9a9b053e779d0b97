"""Putting one venue into the tiers, and taking it out."""

from collections.abc import Collection
from functools import partial

from control_panel.forms.fields import TEXT, Field
from sor_hub.config.amending import Edits
from sor_hub.config.syntax import Document
from sor_hub.model.errors import HubError
from sor_hub.model.orders import Service

ABOUT = "The venues of one tier take turns. A later tier is tried when the earlier ones fail"

Levels = list[list[str]]


def placings(document: Document, venue: str) -> list[Field]:
    """For each service, a choice of the tier that the venue is in."""
    fields = []
    for service in map(str, Service):
        levels: Levels = document.get("tiers", {}).get(service, [])
        choices = {"first": "A new first tier"}
        current = None
        for number, tier in enumerate(levels, 1):
            others = ", ".join(name for name in tier if name != venue)
            choices[str(number)] = f"Tier {number}, {f'with {others}' if others else 'alone'}"
            current = str(number) if venue in tier else current
        choices |= {"last": "A new last tier"} if levels else {}
        place = ("tiers", service)
        edit = partial(_placed, place, levels, venue)
        field = Field(f"tier:{service}", place, TEXT, current, choices=choices, edit=edit)
        field.unset = "in no tier"
        fields.append(field)
    return fields


def _placed(place: tuple[str, ...], levels: Levels, venue: str, choice: str | None) -> Edits:
    numbered = {str(number): _less(tier, [venue]) for number, tier in enumerate(levels, 1)}
    tiers = {"first": [], **numbered, "last": []}
    if choice in tiers:
        tiers[choice].append(venue)
    elif choice:
        raise ValueError("that tier is no longer there")
    return {place: [tier for tier in tiers.values() if tier] or None}


def without(document: Document, venues: Collection[str]) -> Edits:
    every: dict[tuple[str, ...], Document] = {("tiers",): document.get("tiers", {})}
    every |= {("tier_overrides", k): each for k, each in document.get("tier_overrides", {}).items()}
    edits: Edits = {}
    for place, services in every.items():
        for service, levels in services.items():
            left = [rest for tier in levels if (rest := _less(tier, venues))]
            if left == levels:
                continue
            # Dropping the override would send its orders to venues that it kept them from.
            if not left and len(place) > 1:
                raise HubError(
                    f"the tier override {place[1]} would have no venue for {service}: "
                    "change or remove that override first"
                )
            edits[*place, service] = left or None
    return edits


def _less(tier: list[str], venues: Collection[str]) -> list[str]:
    return [name for name in tier if name not in venues]

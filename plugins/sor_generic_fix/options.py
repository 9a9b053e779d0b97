"""How one venue's FIX differs from another's."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from sor_hub.plugin import DATA_TAGS, HEADER_TAGS, SESSION_TAGS, FixOptions, FixTag, FixValue

MessageType = Literal["D", "s", "F", "H", "Q", "J"]

PARTY_ID = 448
_SLICE_TAGS = (11, 21, 37, 38, 40, 41, 44, 54, 55, 59, 60, 65, 447, 448, 452, 453)
_CROSS_TAGS = (548, 549, 550, 552)
_OPTION_TAGS = {
    "rule_80a": 47,
    "locate_required": 114,
    "ex_destination": 100,
    "short_exempt_reason": 1688,
    "security_type": 167,
    "capacity": 528,
}
_ROUTING_TAGS = {
    "sender_sub_id": 50,
    "target_sub_id": 57,
    "sender_location_id": 142,
    "target_location_id": 143,
}
_ESSENTIAL_TAGS = (11, 38, 40, 44, 54, 55, 59, 65)
_FOLLOW_UP_TAGS = (11, 37, 38, 41, 54, 55, 60, 65)  # Those of the messages that follow an order.
# These options only give a default, which a carried value replaces.
_DEFAULTS = ("rule_80a", "capacity", "locate_required", "short_exempt_reason", "extra_tags")
_LOCATE_BROKER = 5700
_PARTY_TAGS = (447, 448, 452, 453, 523, 802, 803)


def split_field(text: str) -> tuple[str, str]:
    tag, _, value = text.partition("=")
    if not (re.fullmatch(r"[1-9][0-9]{0,8}", tag) and value):
        raise ValueError('must be a tag and its value, such as "386=1"')
    return tag, value


def _field(text: str) -> str:
    split_field(text)
    return text


_Fields = Annotated[tuple[Annotated[FixValue, AfterValidator(_field)], ...], Field(max_length=100)]


class GenericFixOptions(FixOptions):
    aon: Literal["fok", "min_qty", "none"] = Field(
        "fok", description="All-or-none as 59=4, as 59=3 with MinQty(110), or not at all"
    )
    mpid_tag: FixTag = Field(
        109, description="The tag for the member's MPID, such as 109 or 115; 448 is Parties"
    )
    contra_mpid_tag: FixTag = Field(375, description="The tag for the seller's MPID in a 4.2 cross")
    suffix: Literal["plain", "nasdaq"] = Field(
        "plain", description="Tag 65 without, or with, the character that starts the suffix"
    )
    exec_inst: FixValue | None = Field(None, description="Tag 18")
    rule_80a: FixValue | None = Field(None, description="Tag 47")
    locate_required: Literal["Y", "N"] | None = Field(
        None, description="Tag 114, on short and short-exempt sales"
    )
    ex_destination: FixValue | None = Field(None, description="Tag 100")
    short_exempt_reason: int | None = Field(
        None, ge=0, le=9, description="Tag 1688, on short-exempt sales"
    )
    security_type: FixValue | None = Field(None, description="Tag 167")
    qcc_tag: FixTag | None = Field(None, description="The tag that marks a QCC slice")
    qcc_value: FixValue = Field("Y", description="The value of qcc_tag")
    extra_tags: dict[FixTag, FixValue] = Field(
        default_factory=dict, max_length=100, description="More tags for every slice"
    )

    capacity: FixValue | None = Field(None, description="OrderCapacity(528)")
    party_id_source: FixValue = Field("D", description="PartyIDSource(447) of an MPID in Parties")
    exempt_cross_side: Literal["9", "A"] = Field(
        "9", description="Side(54) of a 4.2 cross whose seller is short exempt"
    )
    short_ids: bool = Field(False, description="Send ClOrdIDs of at most 16 characters")
    post_only_tags: dict[FixTag, FixValue] = Field(
        default_factory=dict, max_length=10, description="What marks a post-only order, if not 18=6"
    )
    add_tags: dict[MessageType, _Fields] = Field(
        default_factory=dict,
        description='Fields to add to each type of message, in order: { D = ["386=1", "336=2"] }',
    )
    omit_tags: dict[MessageType, Annotated[tuple[FixTag, ...], Field(max_length=100)]] = Field(
        default_factory=dict, description="Tags to leave out of each type of message: { D = [21] }"
    )
    bust_message: FixValue | None = Field(
        None, description="The venue's own type of message for a bust or correction, such as UCC"
    )
    corrected_price_tag: FixTag = Field(31, description="The tag of a correction's new price")
    liquidity_tag: FixTag = Field(851, description="The tag of a fill's liquidity flag")
    fee_code_tag: FixTag | None = Field(None, description="The tag of a fill's fee code")
    fee_tag: FixTag | None = Field(None, description="The tag of a fill's whole fee")
    carry_tags: dict[FixTag, FixTag] = Field(
        default_factory=dict,
        max_length=32,
        description="The order's own tags to send on, each with the tag that it leaves in",
    )
    contra_carry_tags: dict[FixTag, FixTag] = Field(
        default_factory=dict, max_length=32, description="The same for the seller of a 4.2 cross"
    )
    plain_capacity: bool = Field(False, description="Send a carried capacity as A, P or R only")
    exempt_in_rule_80a: bool = Field(
        False, description="Mark a 4.2 cross whose seller is short exempt in tag 47"
    )

    @field_validator("add_tags", "omit_tags")
    @classmethod
    def _each_tag_once(cls, by_type: dict[str, tuple[Any, ...]]) -> dict[str, tuple[Any, ...]]:
        for msg_type, items in by_type.items():
            counts = Counter(str(item).partition("=")[0] for item in items)
            if twice := [tag for tag, count in counts.items() if count > 1]:
                raise ValueError(f"{msg_type} has tag {twice[0]} twice")
        return by_type

    @field_validator("omit_tags")
    @classmethod
    def _order_keeps_its_meaning(
        cls, omitted: dict[str, tuple[int, ...]]
    ) -> dict[str, tuple[int, ...]]:
        for msg_type, tags in omitted.items():
            for tag in tags:
                if msg_type in "Ds" and tag in _ESSENTIAL_TAGS:
                    raise ValueError(f"{msg_type} would be another order without tag {tag}")
        return omitted

    @model_validator(mode="after")
    def _no_tag_twice(self) -> Self:
        owners = {int(tag): "the session" for tag in SESSION_TAGS}
        owners |= dict.fromkeys(_SLICE_TAGS + _CROSS_TAGS, "the slice itself")
        owners |= {18: "exec_inst", 110: "aon"}
        owners |= {
            tag: name for name, tag in _OPTION_TAGS.items() if getattr(self, name) is not None
        }
        owners |= {tag: name for name, tag in _ROUTING_TAGS.items() if getattr(self, name)}
        if self.version != "FIX.4.2" and self.mpid_tag == PARTY_ID:
            owners[PARTY_ID] = "mpid_tag"
        elif self.mpid_tag == PARTY_ID:
            raise ValueError("mpid_tag cannot be 448 on FIX 4.2, which has no Parties")
        wanted = [("mpid_tag", self.mpid_tag), ("qcc_tag", self.qcc_tag)]
        if self.version == "FIX.4.2":
            wanted.append(("contra_mpid_tag", self.contra_mpid_tag))
        wanted += [("extra_tags", tag) for tag in self.extra_tags]
        clashes = [
            f"{name} cannot use tag {tag}, which belongs to {owner}"
            for name, tag in wanted
            if tag is not None and (owner := owners.setdefault(tag, name)) != name
        ]
        clashes += self._clashes_of_additions(owners)
        clashes += self._clashes_of_carrying(owners)
        if clashes:
            raise ValueError("; ".join(clashes))
        return self

    def _clashes_of_additions(self, owners: dict[int, str]) -> Iterator[str]:
        """A tag that one type of message has no use for may be added to it, as may one it omits."""
        for tag in self.post_only_tags:
            if tag in owners and tag != 18:
                yield f"post_only_tags cannot use tag {tag}, which belongs to {owners[tag]}"
        for msg_type, fields in self.add_tags.items():
            for tag in (int(split_field(field)[0]) for field in fields):
                owner = owners.get(tag)
                is_sent = msg_type in "Ds" or tag in _FOLLOW_UP_TAGS or str(tag) in HEADER_TAGS
                is_sent = is_sent or owner in ("the session", "mpid_tag")
                if owner and is_sent and tag not in self.omit_tags.get(msg_type, ()):
                    yield f"add_tags.{msg_type} cannot use tag {tag}, which belongs to {owner}"

    def _clashes_of_carrying(self, owners: dict[int, str]) -> Iterator[str]:
        """What an engine writes may replace a default, and nothing else that the hub sends."""
        data = dict.fromkeys(map(int, (*DATA_TAGS, *DATA_TAGS.values())), "a data field")
        taken = data | dict.fromkeys(map(int, HEADER_TAGS), "the header")
        taken |= dict.fromkeys(_PARTY_TAGS, "Parties")
        taken |= dict.fromkeys(self.post_only_tags, "post_only_tags")
        for kind in ("D", "s"):
            added = (int(split_field(field)[0]) for field in self.add_tags.get(kind, ()))
            taken |= dict.fromkeys(added, f"add_tags.{kind}")
            taken |= dict.fromkeys(self.omit_tags.get(kind, ()), f"omit_tags.{kind}")
        taken |= {tag: owner for tag, owner in owners.items() if owner not in _DEFAULTS}
        is_old = self.version == "FIX.4.2"
        if self.contra_carry_tags and not is_old:
            yield "contra_carry_tags is for FIX 4.2: here carry_tags serves each side of a cross"
        if self.exempt_in_rule_80a and is_old and 47 in taken:
            yield f"exempt_in_rule_80a needs tag 47, which belongs to {taken[47]}"
        for name in ("carry_tags", "contra_carry_tags"):
            routes: dict[int, int] = getattr(self, name)
            for source, tag in routes.items():
                if source in data or source in _PARTY_TAGS or str(source) in SESSION_TAGS:
                    yield f"{name} cannot read tag {source}, which is no plain field of an order"
                elif tag in taken and (is_old or (source, tag) != (_LOCATE_BROKER, PARTY_ID)):
                    yield f"{name} cannot use tag {tag}, which belongs to {taken[tag]}"
            taken |= dict.fromkeys(routes.values(), name)

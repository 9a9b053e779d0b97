"""How one venue's FIX differs from another's."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from sor_hub.plugin import SESSION_TAGS, FixOptions, FixValue

Tag = Annotated[int, Field(ge=1, le=999_999_999)]

PARTY_ID = 448
_SLICE_TAGS = (11, 21, 37, 38, 40, 41, 44, 54, 55, 59, 60, 65, 447, 448, 452, 453)
_CROSS_TAGS = (548, 549, 550, 552)
_OPTION_TAGS = {
    "rule_80a": 47,
    "locate_required": 114,
    "ex_destination": 100,
    "short_exempt_reason": 1688,
    "security_type": 167,
}


class GenericFixOptions(FixOptions):
    aon: Literal["fok", "min_qty", "none"] = Field(
        "fok", description="All-or-none as 59=4, as 59=3 with MinQty(110), or not at all"
    )
    mpid_tag: Tag = Field(
        109, description="The tag for the member's MPID, such as 109 or 115; 448 is Parties"
    )
    contra_mpid_tag: Tag = Field(375, description="The tag for the seller's MPID in a 4.2 cross")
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
    qcc_tag: Tag | None = Field(None, description="The tag that marks a QCC slice")
    qcc_value: FixValue = Field("Y", description="The value of qcc_tag")
    extra_tags: dict[Tag, FixValue] = Field(
        default_factory=dict, max_length=100, description="More tags for every slice"
    )

    @model_validator(mode="after")
    def _no_tag_twice(self) -> Self:
        owners = {int(tag): "the session" for tag in SESSION_TAGS}
        owners |= dict.fromkeys(_SLICE_TAGS + _CROSS_TAGS, "the slice itself")
        owners |= {18: "exec_inst", 110: "aon"}
        owners |= {
            tag: name for name, tag in _OPTION_TAGS.items() if getattr(self, name) is not None
        }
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
        if clashes:
            raise ValueError("; ".join(clashes))
        return self

"""What differs between the versions of FIX that engines speak, as data."""

from dataclasses import dataclass, field

from sor_hub.fix.spec import FIXT


@dataclass(frozen=True, eq=False)
class Version:
    """Each is described by how it departs from FIX 4.4."""

    name: str
    lacks_messages: frozenset[str] = frozenset()
    lacks_tags: frozenset[str] = frozenset()
    # By tag: codes that the hub would send and the version lacks, each with the one to send in
    # its place. "" leaves the field out.
    substitutes: dict[str, dict[str, str]] = field(default_factory=dict)
    # By tag: codes that an engine may send and FIX 4.4 lacks.
    other_codes: dict[str, str] = field(default_factory=dict)
    requires_trade_date: bool = False  # in the answer to an allocation
    # The tag that names a service. Where TradingSessionID (336) has fixed codes, it is another.
    service_tag: str = "336"

    def field(self, tag: str, value: str | None) -> str:
        """Write a field as this version has it, or nothing if the version lacks it."""
        if value and tag in self.substitutes:
            value = self.substitutes[tag].get(value, value)
        return f"{tag}={value}\x01" if value and tag not in self.lacks_tags else ""

    @property
    def is_fixt(self) -> bool:
        """Whether the session layer has a version and a dictionary of its own."""
        return self.name == FIXT

    @property
    def has_parties(self) -> bool:
        """Without the Parties group, ClientID, ExecBroker and ClearingFirm name the firms."""
        return "453" not in self.lacks_tags

    @property
    def has_crosses(self) -> bool:
        """Without NewOrderCross, a cross is one order whose Side says so."""
        return "s" not in self.lacks_messages

    @property
    def has_exec_trans_type(self) -> bool:
        """Whether ExecTransType (20), and not ExecType, marks a bust, correction or status."""
        return "20" not in self.lacks_tags


FIX_44 = Version(
    "FIX.4.4", lacks_tags=frozenset({"20", "76", "109", "439"}), substitutes={"373": {"18": "99"}}
)
FIX_42 = Version(
    "FIX.4.2",
    lacks_messages=frozenset({"s"}),
    lacks_tags=frozenset(
        map(str, (453, 526, 528, 548, 553, 554, 583, 626, 789, 790, 793, 797, 857))
    ),
    substitutes={
        "103": {"11": "0", "13": "0", "99": "0"},
        "373": {"13": "", "15": "", "16": "", "18": "", "99": ""},
        "380": {"6": "0"},
    },
    other_codes={"40": "5ABCFH", "71": "345"},
    requires_trade_date=True,
)
FIX_50 = Version(
    FIXT,
    lacks_tags=FIX_44.lacks_tags,
    other_codes={
        "40": "5ABCFHQRS",
        "54": "H",
        "59": "89ABC",
        "71": "3456",
        "127": "G",
        "549": "56789",
    },
    service_tag="1300",
)
VERSIONS = {version.name: version for version in (FIX_44, FIX_42, FIX_50)}

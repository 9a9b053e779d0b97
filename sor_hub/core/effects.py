"""What the core has done since the last batch was sealed."""

from dataclasses import dataclass, field

from sor_hub.model.allocations import Allocation
from sor_hub.model.attempts import Attempt, Break, Fill, Slice
from sor_hub.model.batch import Changes
from sor_hub.model.outputs import UpstreamOutput, VenueOutput


@dataclass(slots=True)
class Effects(Changes):
    """The records to store, and what to send once they are stored."""

    upstream: list[UpstreamOutput] = field(default_factory=list)
    to_venues: list[VenueOutput] = field(default_factory=list)
    clocks: int = 0  # How many timers will start once these outputs have been sent.
    # For the metrics alone.
    finished: list[Attempt] = field(default_factory=list)
    answer_times_us: list[tuple[str, int]] = field(default_factory=list)

    def store_slice(self, changed: Slice) -> None:
        self.slices[changed.attempt_id, changed.number] = changed

    def store_fill(self, changed: Fill) -> None:
        self.fills[changed.attempt_id, changed.number] = changed

    def store_break(self, changed: Break) -> None:
        self.breaks[changed.attempt_id, changed.fill_number] = changed

    def store_allocation(self, changed: Allocation) -> None:
        self.allocations[changed.id] = changed

    @property
    def pressing(self) -> bool:
        """Whether there is anything that should not wait for the next routine commit."""
        return bool(
            self.upstream
            or self.to_venues
            or self.attempts
            or self.slices
            or self.fills
            or self.breaks
            or self.allocations
            or self.venues
            or self.services
            or self.restrictions
            or self.alerts
            or self.command_results
        )

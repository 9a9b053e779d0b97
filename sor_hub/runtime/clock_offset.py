"""Whether the hub's clock agrees with the database's.

The database reads its clock at some moment between the question and the answer, so a reading gives
a range for the offset. A busy loop or a slow network widens the range, and so proves nothing.
"""

from sor_hub.model.events import AlertRaised
from sor_hub.model.operations import AlertKind

# An episode ends after this many good readings, so a clock that hovers at the limit alerts once.
READINGS_TO_END = 20


class ClockOffset:
    def __init__(self) -> None:
        self.proven_us = 0  # The offset is at least this large. Negative is behind the database.
        self._alerted = False
        self._good_readings = 0

    def note(self, least_us: int, most_us: int, limit_ms: int) -> bool:
        """Take a reading. Returns whether it calls for an alert."""
        if least_us > most_us:  # The clock was set back during the reading.
            return False
        self.proven_us = max(least_us, min(most_us, 0))
        if abs(self.proven_us) > limit_ms * 1000:
            self._good_readings = 0
            return not self._alerted
        if max(-least_us, most_us) <= limit_ms * 1000:
            self._good_readings += 1
            self._alerted = self._alerted and self._good_readings < READINGS_TO_END
        return False

    def alert(self, at_us: int, instance: str, limit_ms: int) -> AlertRaised:
        """The episode's one alert."""
        self._alerted = True
        way = "ahead of" if self.proven_us > 0 else "behind"
        return AlertRaised(
            at_us,
            AlertKind.CLOCK_OFFSET,
            f"The clock of {instance} is {way} the database's",
            f"It is at least {abs(self.proven_us) / 1000:,.1f} ms {way} it, and the limit is "
            f"{limit_ms} ms. Orders and fills are dated by the hub's clock. "
            "Check the time service on both hosts.",
        )

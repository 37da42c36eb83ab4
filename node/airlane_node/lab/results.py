"""What a trial or an experiment booked."""

from dataclasses import dataclass

from airlane_client.model.legs import Leg


@dataclass(frozen=True, slots=True)
class BookedFlight:
    id: str
    operator: str
    desired_us: int
    legs: tuple[Leg, ...]

    @property
    def delay_us(self) -> int:
        """From the desired time to the launch; negative for a flight moved earlier."""
        return self.legs[0].entry_us - self.desired_us

"""What a trial or an experiment booked."""

from dataclasses import dataclass
from typing import NamedTuple

from airlane_core.model.legs import Leg

# The keys of a summary's `refusals`, and what each means.
REFUSAL_REASONS = {
    "launch_pad": "The launch pad had no free time in the window",
    "landing_pad": "The landing pad had no free time",
    "both_pads": "Each pad had a free time, but none suited both",
    "lanes": "The pads were free, but the lanes between them were not",
    "way": "The pads were free, but the way between them was not",
    "unserved": "It names a site that the network could not serve",
    "deadline": "It could not arrive by its deadline",
    "no_route": "No route that it can fly joins its sites",
    "stop": "It stops where no aircraft may come down",
    "battery": "Its range or endurance is not enough, with the reserve",
    "other": "The trial's own flights do not explain it",
    "urgent": "An urgent flight found no time, even by trading",
    "disruption": "Lost to a disruption, or added by one and refused",
}


class Hold(NamedTuple):
    """A flight's move from its desired time, divided among what caused it."""

    launch_pad_s: float = 0.0
    landing_pad_s: float = 0.0
    way_s: float = 0.0


@dataclass(frozen=True, slots=True)
class BookedFlight:
    id: str
    operator: str
    desired_us: int
    legs: tuple[Leg, ...]
    # Worked out by a trial on a city network.
    hold: Hold = Hold()  # noqa: RUF009

    @property
    def delay_us(self) -> int:
        """From the desired time to the launch; negative for a flight moved earlier."""
        return self.legs[0].entry_us - self.desired_us

"""How much work a run does."""

from typing import NamedTuple

IN_FLIGHT = 32
NODES = 2
FLOODS = "bookings", "largest_requests", "month_windows", "whole_log", "proposals"


class Sizes(NamedTuple):
    routes: int
    rounds: int
    # These three are for each round.
    bookings: int
    empty_calls: int
    queries: int
    stored_flights: int
    paper_flights: int


FULL = Sizes(400, 7, 1_024, 4_096, 100, 100_000, 10_000)
QUICK = Sizes(20, 1, 64, 128, 10, 600, 300)

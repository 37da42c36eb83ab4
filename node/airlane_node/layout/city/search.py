"""The cheapest way for an airway to stray from its line, sideways or in height, or to break off."""

import numpy as np

from airlane_node.airspace.geometry import Floats

LEAST_LANES = 3
# Costs are in metres of extra flight.
GAP_COST_M = 400.0
_RESTART_COST_M = 400.0

# The first lane's number, and the offset at each junction from there on.
Run = tuple[int, list[int]]


def cheapest_runs(costs_m: Floats, bends_m: Floats, gaps_m: Floats) -> list[Run]:
    """By dynamic programming over the lanes in order. Runs that are too short are left out.

    `costs_m[lane, offset, move]` is for a lane from that offset, where the middle move keeps the
    offset, and is infinite if it cannot be flown. `bends_m[move, move]` is for one move after
    another, and `gaps_m[lane]` for leaving the lane out.
    """
    count, offsets, moves = costs_m.shape
    shifts = np.arange(moves) - moves // 2
    # For each offset and the move that arrives at it, the offset that it came from.
    came = np.arange(offsets)[:, None] - shifts
    is_real = (came >= 0) & (came < offsets)
    came = np.clip(came, 0, offsets - 1)
    flying_m, idle_m = np.full((offsets, moves), np.inf), 0.0
    earlier = np.empty(costs_m.shape, int)  # the move before, or -1 at the start of a run
    ended = np.full(count + 1, -1)  # before a gap, the offset and move that ended a run
    for lane in range(count):
        onward_m = flying_m[:, :, None] + bends_m
        best_m, fresh_m = onward_m.min(axis=1), idle_m + _RESTART_COST_M
        earlier[lane] = np.where(best_m <= fresh_m, onward_m.argmin(axis=1), -1)
        if flying_m.min() < idle_m:
            idle_m, ended[lane] = flying_m.min(), flying_m.argmin()
        idle_m += gaps_m[lane]
        leaving_m = np.minimum(best_m, fresh_m) + costs_m[lane]
        flying_m = np.where(is_real, leaving_m[came, np.arange(moves)], np.inf)
    if flying_m.min() < idle_m:
        ended[count] = flying_m.argmin()
    runs, junction = [], count
    while junction > 0:
        if ended[junction] >= 0:
            offset, move = divmod(int(ended[junction]), moves)
            path = [offset]
            while move >= 0:
                junction -= 1
                path.append(path[-1] - int(shifts[move]))
                move = int(earlier[junction, path[-1], move])
            runs.append((junction, path[::-1]))
        junction -= 1
    return [run for run in reversed(runs) if len(run[1]) > LEAST_LANES]

"""Whether an aircraft can fly booked legs, told from positions over time alone."""

import numpy as np

_STEP_S = 0.01
_SLACK = 1.02  # for the sampling


def beyond_limits(network, legs, aircraft):
    """The names of the limits that the legs, or their moving average, exceed."""
    points_m = np.array([network.ends(legs[0].lane)[0], *(network.ends(k.lane)[1] for k in legs)])
    times_s = np.array([0, *((leg.exit_us - legs[0].entry_us) / 1e6 for leg in legs)])
    velocities_mps = np.diff(points_m, axis=0) / np.diff(times_s)[:, None]
    over_s = (8 * aircraft.rounding_m / aircraft.accel_mps2) ** 0.5
    count = 2 * round(over_s / _STEP_S / 2)
    step_s = over_s / count
    at_s = np.arange(-2 * over_s, times_s[-1] + 2 * over_s, step_s)

    def booked_m(when_s):
        return np.column_stack([np.interp(when_s, times_s, axis) for axis in points_m.T])

    sums_m = np.cumsum(booked_m(at_s + step_s / 2) - points_m[0], axis=0)
    smooth_m = (sums_m[count:] - sums_m[:-count]) / count + points_m[0]
    off_m = smooth_m - booked_m(at_s[:-count] + step_s + over_s / 2)
    found = {
        "accel_mps2": np.linalg.norm(np.diff(smooth_m, 2, axis=0), axis=1).max() / step_s**2,
        "rounding_m": np.linalg.norm(off_m, axis=1).max(),
        "climb_mps": velocities_mps[:, 2].max(),
        "descent_mps": -velocities_mps[:, 2].min(),
        "touchdown_mps": np.linalg.norm(velocities_mps[-1]),
    }
    return [name for name, value in found.items() if value > getattr(aircraft, name) * _SLACK]

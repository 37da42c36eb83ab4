"""Units as people write them in a heading or a cell."""

import re
from collections.abc import Mapping

FOOT_M = 0.3048


def _table(**spellings: float) -> dict[str, float]:
    return {word: size for words, size in spellings.items() for word in words.split("_")}


LENGTHS_M = _table(
    m_metre_metres_meter_meters=1,
    ft_foot_feet=FOOT_M,
    cm=0.01,
    mm=0.001,
    km=1_000,
)
TIMES_S = _table(
    s_sec_secs_second_seconds=1,
    ms_msec_millisecond_milliseconds=1e-3,
    us_μs_usec_microsecond_microseconds=1e-6,
    ns_nanosecond_nanoseconds=1e-9,
)
SPEEDS_MPS = _table(
    ms_mps_msec_ms1_metrespersecond_meterspersecond=1,
    kmh_kph_kmph_kmhr_kmh1_kilometresperhour_kilometersperhour_kmperhour=1 / 3.6,
    kt_kts_kn_knot_knots=1_852 / 3_600,
    mph_mih_milesperhour=0.44704,
    fps_fts_feetpersecond=FOOT_M,
)


def normalised(text: object) -> str:
    """Its letters and digits alone, in lower case."""
    return re.sub(r"[\W_]", "", str(text).casefold())


def size_of(unit: str, units: Mapping[str, float]) -> float | None:
    """Of a unit such as "km/h" or "(in knots)"."""
    return units.get(word := normalised(unit), units.get(word.removeprefix("in")))

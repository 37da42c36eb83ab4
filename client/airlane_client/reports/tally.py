"""Counting flights. A member's statistics and the regulator's report both use this."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

from airlane.v1.record_pb2 import FlightFacts, RefusalReason
from airlane_core.encoding.wire import enum_words
from airlane_core.model import times
from airlane_core.model.legs import US_PER_S
from airlane_core.record.facts import LEAST_CONFORMING_SHARE, is_late

REFUSAL_WORDS = enum_words(RefusalReason)
COUNTS = "booked", "flown", "cancelled", "displaced", "late", "incidents"
HEADINGS = (
    *("Booked", "Flown", "Cancelled", "Displaced", "Late", "Mean delay (s)", "95% within (s)"),
    *("Refused", "Incidents", "Tracked", f"Conforming (F3548: {LEAST_CONFORMING_SHARE:.0%})"),
)


@dataclass
class Tally:
    # A flight that is under way has been flown only until then.
    now_us: int = field(default_factory=times.now_us)
    counts: Counter[str] = field(default_factory=Counter)
    refusals: Counter[str] = field(default_factory=Counter)
    delays_us: list[int] = field(default_factory=list)
    flown_us: int = 0
    tracked_us: int = 0
    conforming_us: int = 0
    # A member's totals could not be had, and those of the rest would mislead.
    lacks_tracking: bool = False

    def add(self, facts: FlightFacts) -> None:
        flags = (
            *(facts.booked, facts.flown, facts.cancelled, facts.displaced),
            *(is_late(facts), facts.incident),
        )
        self.counts.update(name for name, is_so in zip(COUNTS, flags, strict=True) if is_so)
        if facts.refusal:
            self.refusals[REFUSAL_WORDS.get(facts.refusal, "unknown")] += 1
        if facts.HasField("delay_us"):
            self.delays_us.append(max(facts.delay_us, 0))
        if facts.flown:
            self.flown_us += max(min(facts.span.end_us, self.now_us) - facts.span.start_us, 0)

    def add_tracking(self, tracked_us: int, conforming_us: int) -> None:
        self.tracked_us += tracked_us
        self.conforming_us += conforming_us

    def figures(self) -> dict[str, Any]:
        delays_s = sorted(it / US_PER_S for it in self.delays_us)
        tracked_us = None if self.lacks_tracking else self.tracked_us
        share = self.conforming_us / tracked_us if tracked_us else None
        return {
            **{name: self.counts[name] for name in COUNTS},
            "refused": self.refusals.total(),
            "refusals": dict(self.refusals.most_common()),
            "mean_delay_s": round(sum(delays_s) / len(delays_s), 1) if delays_s else None,
            "p95_delay_s": round(delays_s[math.ceil(0.95 * len(delays_s)) - 1], 1)
            if delays_s
            else None,
            "flown_s": round(self.flown_us / US_PER_S, 1),
            "tracked_s": tracked_us and round(tracked_us / US_PER_S, 1),
            "conforming_share": share,
            "meets_f3548_share": None if share is None else share >= LEAST_CONFORMING_SHARE,
        }


def cells(figures: dict[str, Any]) -> list[str]:
    """Under HEADINGS."""

    def with_share(count: int, of: int) -> str:
        return f"{count:,} ({count / of:.0%})" if count else "0"

    booked, share = figures["booked"], figures["conforming_share"]
    refusals = (
        f"{name.replace('_', ' ')} {count:,}" for name, count in figures["refusals"].items()
    )
    refused = with_share(figures["refused"], booked + figures["refused"])
    # Rounded down, so that 94.99% does not read as enough.
    conforming = "" if share is None else f"{math.floor(share * 1000) / 10:.1f}%"
    tracked = "unknown" if (tracked_s := figures["tracked_s"]) is None else ""
    if figures["flown_s"] and not tracked:
        tracked = f"{min(tracked_s / figures['flown_s'], 1):.0%}"
    return [
        *(f"{figures[name]:,}" for name in ("booked", "flown", "cancelled", "displaced")),
        with_share(figures["late"], booked),
        *(
            "" if (it := figures[name]) is None else f"{it:,.0f}"
            for name in ("mean_delay_s", "p95_delay_s")
        ),
        f"{refused}: {', '.join(refusals)}" if figures["refused"] else refused,
        f"{figures['incidents']:,}",
        tracked,
        conforming + ", below" * (figures["meets_f3548_share"] is False),
    ]

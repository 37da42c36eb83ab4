"""The regulator's report on a trial, checked against the members' own histories."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from airlane_client import Client, RegulatorClient
from airlane_client.reports.history_files import statistics_of
from airlane_client.reports.period import report_on
from airlane_client.reports.period_page import write_period_page
from airlane_client.reports.tally import COUNTS
from airlane_core.model.legs import Window
from airlane_core.model.times import PROOF_TIMEOUT_S
from airlane_lab.sandbox import Sandbox

REPORT_FILE = "regulator.html"
_PREFACE = (
    "This is of a trial, in which most flights are only booked. A few launch, and only those that "
    "are made to fall behind send positions. The trial's own summary counts a displaced flight as "
    "refused."
)
# A node refuses the others by itself.
_AUTHORITYS_REFUSALS = "no_slot", "limit"


def oversee(sandbox: Sandbox, period: Window, out: Path) -> dict[str, Any]:
    with RegulatorClient(sandbox.regulator_profile, timeout_s=PROOF_TIMEOUT_S) as regulator:
        report = report_on(regulator, period, "the report at the end of a trial")
    write_period_page(report, out / REPORT_FILE, _PREFACE)
    histories = {}
    for profile in sandbox.profiles:
        with Client(profile) as client:
            histories[client.status().uss] = statistics_of(client.history(between=period).flights)[
                0
            ]
    return report.figures | {"mismatches": list(mismatches(report.figures["members"], histories))}


def mismatches(reported: Mapping[str, Any], histories: Mapping[str, Any]) -> Iterator[str]:
    def counts(figures: Mapping[str, Any]) -> dict[str, int]:
        refused = {f"refused ({it})": figures["refusals"].get(it, 0) for it in _AUTHORITYS_REFUSALS}
        return {name: figures[name] for name in COUNTS} | refused

    for uss, history in histories.items():
        for (name, own), theirs in zip(
            counts(history).items(), counts(reported[uss]).values(), strict=True
        ):
            if own != theirs:
                yield f"{uss} has {own} {name} in its history, and the regulator's report {theirs}"

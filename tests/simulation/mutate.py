"""scripts/mutate: how many of mutmut's deliberate breaks the quick tests catch."""

import argparse
import json
import os
import random
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

from support.shared import ROOT

SUBJECTS = {
    "the proof": ["airspace/proof", "airspace/encounters", "airspace/geometry", "airspace/change"],
    "SD": ["scheduling/schedule", "scheduling/intervals", "scheduling/lane_book"],
    "a flight's life": [
        *(f"authority/operations/{it}" for it in ("flying", "diverting", "at_risk", "blocking")),
        *("authority/operations/retirement", "authority/operations/rules"),
        *(f"uss/operations/{it}" for it in ("conformance", "telemetry", "changes", "watches")),
        *("uss/flights/states", "uss/flights/conformance_states", "uss/flights/asked"),
    ],
}
SETTINGS = """
[tool.mutmut]
source_paths = ["airlane_node"]
only_mutate = {files}
also_copy = ["airlane", "airlane_core", "airlane_client", "airlane_lab", "examples"]
# The wording of a message is no rule.
disable_mutation_types = ["string"]
do_not_mutate_patterns = ['raise \\w+Error']
pytest_add_cli_args_test_selection = [
    "tests/node/airspace", "tests/node/scheduling", "tests/simulation",
    "tests/node/uss/test_conformance.py", "tests/node/uss/test_plans.py",
    "tests/node/authority/test_interventions.py",
]
pytest_add_cli_args = [
    "--ignore=tests/simulation/test_seeds.py", "--ignore=tests/node/scheduling/test_compiled.py",
    "--tb=line", "--timeout=15",
]
timeout_multiplier = 10.0
timeout_constant = 5.0
track_dependencies = false
"""
_CAUGHT = (1, 3)  # mutmut's codes for a failing test. A run that only took too long is not counted


def _prepare(folder):
    """mutmut wants its package at the top of a tree."""
    shutil.rmtree(folder / "mutants", ignore_errors=True)
    for source in (
        "node/airlane_node",
        "node/airlane_lab",
        "client/airlane_core",
        "client/airlane_client",
        "protos/airlane",
        "tests",
        "examples",
    ):
        shutil.rmtree(folder / Path(source).name, ignore_errors=True)
        shutil.copytree(ROOT / source, folder / Path(source).name)
    files = [f"airlane_node/{name}.py" for names in SUBJECTS.values() for name in names]
    settings = (ROOT / "pyproject.toml").read_text() + SETTINGS.format(files=json.dumps(files))
    (folder / "pyproject.toml").write_text(settings)


def _results(folder, subject):
    found = {}
    for name in SUBJECTS[subject]:
        meta = folder / "mutants" / "airlane_node" / f"{name}.py.meta"
        found |= json.loads(meta.read_text())["exit_code_by_key"]
    return found


def main():
    parser = argparse.ArgumentParser(prog="scripts/mutate", description=__doc__)
    parser.add_argument("folder", type=Path, help="for mutmut's files; `mutmut show` works there")
    parser.add_argument("--sample", type=int, default=300, help="how many mutants to draw")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--jobs", default=str(os.cpu_count()))
    options = parser.parse_args()
    _prepare(options.folder)

    def mutmut(*names, **streams):
        command = [sys.executable, "-m", "mutmut", "run", "--max-children", options.jobs, *names]
        environment = os.environ | {"AIRLANE_SIMULATED": "1", "PYTHONPATH": ""}
        environment["AIRLANE_PURE_PYTHON"] = "1"
        return subprocess.run(command, cwd=options.folder, env=environment, **streams)

    mutmut("none", capture_output=True)  # makes the mutants, and then finds none of that name
    every = sorted(name for subject in SUBJECTS for name in _results(options.folder, subject))
    drawn = random.Random(options.seed).sample(every, min(options.sample, len(every)))
    with (options.folder / "mutmut.log").open("w") as log:
        if mutmut(*drawn, stdout=log).returncode:
            sys.exit(f"mutmut failed; see {log.name}")
    total = Counter()
    for subject in SUBJECTS:
        codes = {k: v for k, v in _results(options.folder, subject).items() if v is not None}
        survivors = [name for name, code in codes.items() if code not in _CAUGHT]
        total.update(tried=len(codes), caught=len(codes) - len(survivors))
        print(
            f"{subject}: {len(codes) - len(survivors)} of {len(codes)} caught",
            *survivors,
            sep="\n  ",
        )
    print(f"{total['caught'] / total['tried']:.0%} of {total['tried']}, drawn from {len(every):,}")


if __name__ == "__main__":
    main()

"""Compiled or not, the same answers."""

import os
import shutil

import pytest

from airlane_node import IS_COMPILED, compiled
from support.commands import run

BOOKINGS = """
import hashlib
from airlane_lab.benchmark.workload import Workload
from airlane_lab.demand import book
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.scheduling.policies import Policy
from airlane_node.scheduling.schedule import Schedule

for network in grid_network(3, 3), grid_network(3, 3, design=flyable_design()):
    schedule, workload, found = Schedule(network), Workload(network, 30, 0), []
    for n, it in enumerate(workload.spread(500) + workload.contended(200, 20)):
        found.append(schedule.windows(it.plan, it.desired_us, it.desired_us + 600_000_000))
        book(schedule, it.plan, it.window, list(Policy)[n % 3], it.desired_us)
        if n % 50 == 0:
            schedule.remove(list(schedule.all_legs())[::7])
            schedule.forget_before(workload.cursor_us // 2)
    print(len(schedule), hashlib.sha256(repr([found, *schedule.all_legs()]).encode()).hexdigest())
"""
PURE = os.environ | {"AIRLANE_PURE_PYTHON": "1"}
needs_the_build = pytest.mark.skipif(not IS_COMPILED, reason="this install is pure Python")


@needs_the_build
def test_both_builds_plan_and_book_alike():
    answers = run("python", "-c", BOOKINGS).stdout
    assert answers == run("python", "-c", BOOKINGS, env=PURE).stdout
    assert all(int(line.split()[0]) > 1_000 for line in answers.splitlines())


@needs_the_build
def test_the_version_says_which_is_in_use():
    assert "(compiled)" in run("airlane-node", "--version").stdout
    assert "(pure Python)" in run("airlane-node", "--version", env=PURE).stdout


def test_an_edited_source_is_not_hidden_by_an_older_build(tmp_path, monkeypatch):
    name, path = next(iter(compiled.SOURCES.items()))
    before = compiled.folder()
    shutil.copy(path.with_suffix(".pxd"), tmp_path)
    (edited := tmp_path / path.name).write_text(path.read_text() + "# edited\n")
    monkeypatch.setitem(compiled.SOURCES, name, edited)
    assert compiled.folder() != before and not compiled.take_up()

"""How smooth and how prompt the console is, with 200 aircraft over more than 10,000 lanes.

Given a network file, it flies 1,000 aircraft over that, and saves a picture beside the file.
"""

import json
import shutil
import statistics
import sys
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

from airlane_client import AdminClient, Client, Trip
from airlane_lab.cli.trial import MAX_AIRCRAFT
from airlane_lab.sandbox import Sandbox
from airlane_node.layout.design import flyable_design
from airlane_node.layout.grid import grid_network
from airlane_node.survey.network_file import read_network
from support.browser import PROGRAMS
from support.federation import eventually
from support.processes import console, serving

CHANGES = 20
FRAMES = """async (isPanned) => {
  const map = isPanned && (await import(new URL("map.js", document.baseURI))).map;
  const times = [];
  while (times.length < 2 || times.at(-1) - times[0] < 10000) {
    times.push(await new Promise(requestAnimationFrame));
    if (map && times.length % 60 === 1) map.panBy([times.length % 120 === 1 ? 200 : -200, 0]);
  }
  return times.slice(1).map((it, index) => it - times[index]);
}"""
SEEN = """(text) => { window.seenMs = new Promise((resolve) => {
  const look = () => document.querySelector("#panel").textContent.includes(text)
    ? resolve(Date.now()) : requestAnimationFrame(look);
  look();
}) }"""


def frames(page, is_panned=False):
    gaps_ms = page.evaluate(FRAMES, is_panned)
    return {
        "per_s": round(1_000 / statistics.mean(gaps_ms), 1),
        "p99_ms": round(statistics.quantiles(gaps_ms, n=100)[-1]),
    }


def delays(page, change):
    """From the change's answer to the frame that shows it."""
    delays_s = []
    for number in range(CHANGES):
        text = f"mark-{number}-{change.__name__}"
        page.evaluate(SEEN, text)
        change(text, number)
        answered_s = time.time()
        delays_s.append(max(page.evaluate("window.seenMs") / 1_000 - answered_s, 0))
        time.sleep(0.13)
    return {"median_s": round(statistics.median(delays_s), 2), "worst_s": round(max(delays_s), 2)}


def measure(folder, browser, path=None):
    network = read_network(path) if path else grid_network(21, 21, design=flyable_design())
    aircraft = 1_000 if path else 200
    Sandbox(folder).found(network)
    # Some are on the ground at any time.
    traffic = "--operators", 1, "--traffic", "--aircraft", min(aircraft * 5 // 4, MAX_AIRCRAFT)
    with (
        serving("sandbox", "--dir", folder, *traffic) as (_, ready),
        console(ready["profiles"][0]) as (_, url),
        Client(ready["profiles"][0]) as client,
        AdminClient(ready["admin_profile"]) as admin,
    ):

        def book(text, number):
            between = f"now+{number + 1}h", "now+30h"
            client.reserve(Trip("s1", "s2", between=between, speed_mps=15, aircraft=text))

        def close(text, number):
            admin.close_lanes(
                [next(iter(network.lanes))], between=("now+2d", "now+3d"), reason=text
            )

        eventually(lambda: time.sleep(1) or len(client.positions()) >= 0.95 * aircraft, 600)
        page = browser.new_page(viewport={"width": 1440, "height": 860})
        blank = frames(page)
        page.goto(url)
        page.wait_for_selector("#flight-list button")
        found = {"lanes": len(network.lanes), "aircraft": len(client.positions())}
        found |= {"blank": blank, "still": frames(page), "panned": frames(page, True)}
        if path:
            page.screenshot(path=path.with_suffix(".png"))
        found["frames_vs_blank"] = round(found["still"]["per_s"] / blank["per_s"], 2)
        page.fill("#search", "mark")
        found["booking_shown"] = delays(page, book)
        page.get_by_role("tab", name="Blocks").click()
        return found | {"closure_shown": delays(page, close)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        program = next(filter(None, map(shutil.which, PROGRAMS)), None)
        chromium = playwright.chromium.launch(executable_path=program)
        print(json.dumps(measure(Path(scratch), chromium, *map(Path, sys.argv[1:]))))

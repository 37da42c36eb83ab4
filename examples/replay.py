"""Stand in for a tracker: print a flight's exported setpoints as CSV, each at its own time."""

import argparse
import json
import time
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", type=Path, help="from `airlane export --format setpoints`")
setpoints = json.loads(parser.parse_args().file.read_text())["setpoints"]

print("time,east_m,north_m,up_m", flush=True)
for point in setpoints:
    wait_s = point["time_us"] / 1e6 - time.time()
    if wait_s >= 0:
        time.sleep(wait_s)
        print(*(point[it] for it in ("time_us", "east_m", "north_m", "up_m")), sep=",", flush=True)

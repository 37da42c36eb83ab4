"""Stand in for a tracker: print a flight's exported setpoints as CSV, each at its own time."""

import json
import sys
import time
from pathlib import Path

print("time,east_m,north_m,up_m", flush=True)
for point in json.loads(Path(sys.argv[1]).read_text())["setpoints"]:
    wait_s = point["time_us"] / 1e6 - time.time()
    if wait_s >= 0:
        time.sleep(wait_s)
        print(*(point[it] for it in ("time_us", "east_m", "north_m", "up_m")), sep=",", flush=True)

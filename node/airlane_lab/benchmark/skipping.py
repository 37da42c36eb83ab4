"""A clock that several processes share, and that can skip ahead as if their host had slept.

`python -m airlane_lab.benchmark.skipping FILE ARGUMENTS` runs `airlane-node ARGUMENTS` by it.
"""

import mmap
import sys
import time
from pathlib import Path

from airlane_core.model.times import now_us


class SkippingClock:
    def __init__(self, path: Path) -> None:
        if not path.exists():
            path.write_bytes(bytes(8))
        with path.open("r+b") as file:
            self.skipped_ns = memoryview(mmap.mmap(file.fileno(), 8)).cast("q")
        self.launcher = "airlane_lab.benchmark.skipping", str(path)

    def __call__(self) -> int:
        return now_us() + self.skipped_ns[0] // 1_000

    def skip_to(self, time_us: int) -> None:
        self.skipped_ns[0] += max(time_us - self(), 0) * 1_000


def _serve() -> None:
    from airlane_node.cli.main import main

    skipped_ns = SkippingClock(Path(sys.argv.pop(1))).skipped_ns
    wall_ns, other_ns = time.time_ns, time.clock_gettime_ns
    # Both, or else a server would take the skip for a fault of its wall clock.
    time.time_ns = lambda: wall_ns() + skipped_ns[0]
    time.clock_gettime_ns = lambda which: other_ns(which) + skipped_ns[0]
    main()


if __name__ == "__main__":
    _serve()

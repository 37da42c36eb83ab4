"""Long-running commands, started as a user would."""

import json
import subprocess
from contextlib import contextmanager

from support.commands import BIN


@contextmanager
def serving(*arguments, cwd=None, prefix=()):
    """Yield the process and its ready line; on leaving, require a clean stop on SIGTERM."""
    command = [*prefix, BIN / "airlane-node", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=cwd) as process:
        try:
            yield process, json.loads(process.stdout.readline())
        finally:
            was_running = process.poll() is None
            process.terminate()
            process.wait(60)
    assert not was_running or process.returncode == 0

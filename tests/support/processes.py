"""Long-running commands, started as a user would."""

import json
import socket
import subprocess
from contextlib import contextmanager

from support.commands import BIN


def free_port(kind=socket.SOCK_STREAM):
    with socket.socket(socket.AF_INET, kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@contextmanager
def serving(*arguments, cwd=None, prefix=(), program="airlane-node", env=None):
    """Yield the process and its ready line; on leaving, require a clean stop on SIGTERM."""
    command = [*prefix, BIN / program, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=cwd, env=env) as process:
        try:
            yield process, json.loads(process.stdout.readline())
        finally:
            was_running = process.poll() is None
            process.terminate()
            process.wait(60)
    assert not was_running or process.returncode == 0


@contextmanager
def console(profile, *options):
    """Yield the process and its address."""
    arguments = "--profile", profile, "console", "--no-browser", "--json", *options
    with serving(*arguments, program="airlane") as (process, ready):
        yield process, ready["url"]

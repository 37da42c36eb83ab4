"""The released program, taken from git history."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from support.shared import ROOT

RELEASES = (ROOT / ".ci" / "releases").read_text().split()


class Release:
    def __init__(self, commit, folder):
        archive = subprocess.run(["git", "-C", ROOT, "archive", commit], capture_output=True)
        if archive.returncode:
            pytest.skip(f"needs the released commit {commit}, which this checkout's history lacks")
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        paths = (str(folder / it) for it in ("protos", "client", "node"))
        self.folder, self.environment = folder, os.environ | {"PYTHONPATH": os.pathsep.join(paths)}

    def python(self, *arguments, code=0):
        """What it printed, or with a `code` its complaint."""
        command = [sys.executable, "-P", *map(str, arguments)]
        done = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert done.returncode == code, done.stderr
        return done.stderr if code else done.stdout


@contextmanager
def sandbox(folder, environment=None, *options):
    command = [sys.executable, "-P", "-m", "airlane_node", "sandbox", "--dir", folder, *options]
    with subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) as process:
        try:
            yield json.loads(process.stdout.readline())
        finally:
            process.terminate()

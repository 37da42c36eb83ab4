"""Running the manual's examples as they are written."""

import os
import re
import subprocess
import sys

from support.commands import BIN
from support.shared import ROOT


def blocks_of(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def block_of(page, language, containing):
    (block,) = [it for it in blocks_of(page, language) if containing in it]
    return block


def run_shell(script, folder):
    script = script.replace("source .venv/bin/activate", "")
    environment = {**os.environ, "PATH": f"{BIN}:{os.environ['PATH']}"}
    return subprocess.check_output(["bash", "-ec", script], cwd=folder, env=environment, text=True)


def run_python(code, folder):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)

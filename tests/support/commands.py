"""Run the installed commands as a user would."""

import json
import subprocess
import sys
from pathlib import Path

BIN = Path(sys.executable).parent


def run(program, *arguments, code=0, **options):
    result = subprocess.run(
        [BIN / program, *map(str, arguments)], capture_output=True, text=True, **options
    )
    assert result.returncode == code, result.stdout + result.stderr
    assert "Traceback" not in result.stderr
    return result


def run_json(program, *arguments, code=0, **options):
    return json.loads(run(program, *arguments, "--json", code=code, **options).stdout)

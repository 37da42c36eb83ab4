"""An authority or a USS node as a child process."""

import asyncio
import json
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from airlane_core.model.errors import InvalidInputError, UnavailableError
from airlane_node.transport.settings import set_setting

ANY_PORT = "127.0.0.1:0"
# The module that runs a server, and any arguments of its own.
LAUNCHER = ("airlane_node",)
_START_TIMEOUT_S = 300.0
_STOP_TIMEOUT_S = 5.0


class Server:
    """`config` is an authority.toml or a uss.toml. The server's log goes beside it."""

    def __init__(self, config: Path, launcher: Sequence[str] = LAUNCHER) -> None:
        self._launcher = launcher
        self.config, self.log_path = config, config.with_name("server.log")
        self.address = ""
        self.process: asyncio.subprocess.Process | None = None

    async def start(self) -> None:
        """Keep the port from one run to the next, unless something else has taken it."""
        try:
            await self._launch()
        except InvalidInputError as error:
            if "cannot listen" not in str(error):
                raise
            set_setting(self.config, "listen", ANY_PORT)
            await self._launch()
        set_setting(self.config, "listen", self.address)

    async def _launch(self) -> None:
        command = [self.config.stem, "run", "--config", str(self.config), "--stop-with-stdin"]
        with self.log_path.open("ab") as log:
            self.process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-m", *self._launcher, *command),
                stdin=asyncio.subprocess.PIPE,
                stdout=asyncio.subprocess.PIPE,
                stderr=log,
                start_new_session=True,  # so that Ctrl-C reaches only the parent, which stops it
            )
        assert self.process.stdout is not None
        try:
            line = await asyncio.wait_for(self.process.stdout.readline(), _START_TIMEOUT_S)
        except TimeoutError:
            raise UnavailableError(f"{self.config} did not start; see {self.log_path}") from None
        if not line:
            await self.process.wait()
            last_words = (self.log_path.read_text(errors="replace").splitlines() or ["it died"])[-1]
            raise InvalidInputError(f"{self.config}: {last_words.removeprefix('error: ')}")
        self.address = json.loads(line)["address"]

    async def stop(self) -> None:
        if self.process and self.process.returncode is None:
            with suppress(ProcessLookupError, TimeoutError):
                self.process.terminate()
                await asyncio.wait_for(self.process.wait(), _STOP_TIMEOUT_S)
            await self.kill()

    async def kill(self) -> None:
        if self.process and self.process.returncode is None:
            with suppress(ProcessLookupError):
                self.process.kill()
            await self.process.wait()

"""A whole federation in one folder, run as separate processes on loopback."""

import asyncio
import json
import shutil
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from airlane_client.rpc.admin import AdminClient
from airlane_core.display.terminal import print_json, say
from airlane_core.encoding.documents import Document, write_document
from airlane_core.encoding.files import write_file
from airlane_core.model.errors import InvalidInputError
from airlane_core.rpc.tasks import cancel_all, stop_on_signal, until_one_ends
from airlane_core.trust.profile import Profile
from airlane_lab.servers import ANY_PORT, LAUNCHER, Server
from airlane_node.airspace.document import network_to_document
from airlane_node.airspace.network import Network
from airlane_node.disclosure import Privacy
from airlane_node.federation.enrolment import PROFILE_FILE, enrol_here
from airlane_node.federation.founding import create_federation
from airlane_node.federation.roots import Roots
from airlane_node.survey.network_file import read_network
from airlane_node.transport.identity import Role
from airlane_node.transport.process import folder_lock
from airlane_node.transport.settings import set_setting

SANDBOX_FORMAT = "airlane.sandbox/1"
FEED, EMERGENCY_SERVICE, REGULATOR = "tower", "rescue", "inspector"


class Extras(NamedTuple):
    """What runs beside the servers."""

    aircraft: int
    has_consoles: bool
    opens_browser: bool
    credit: str


class Sandbox:
    def __init__(self, folder: Path, launcher: Sequence[str] = LAUNCHER) -> None:
        self.folder, self._launcher = folder.absolute(), launcher
        self.federation = self.folder / "federation"
        self.network_path = self.folder / "network.json"
        self.admin_profile = self.federation / "admin" / PROFILE_FILE
        self.feed_profile = self.folder / "feed" / PROFILE_FILE
        self.emergency_profile = self.folder / "emergency" / PROFILE_FILE
        self.regulator_profile = self.folder / "regulator" / PROFILE_FILE
        self.authority = Server(self.federation / "authority" / "authority.toml", launcher)
        self.nodes: list[Server] = []
        self.profiles: list[Path] = []
        self._marker = self.folder / "sandbox.json"

    @property
    def is_founded(self) -> bool:
        return self._marker.exists()

    @property
    def is_flyable(self) -> bool:
        return read_network(self.network_path).aircraft is not None

    def found(
        self,
        network: Network,
        privacy: Privacy = Privacy.OPEN,
        source: str = "",
        survey: dict[str, Any] | None = None,
    ) -> None:
        """`source` is a digest of the files and options that the network was made from."""
        draft = self.folder / "federation.draft"
        if self.federation.exists() or self.network_path.is_dir():
            raise InvalidInputError(f"{self.folder} holds other files; use a new folder")
        if not self.network_path.exists():
            document = network_to_document(network) | ({"survey": survey} if survey else {})
            write_file(self.network_path, json.dumps(document, separators=(",", ":")) + "\n")
        self._check_network(network)
        with folder_lock(self.folder):
            shutil.rmtree(draft, ignore_errors=True)  # left by a start that was interrupted
            create_federation(draft, network, ANY_PORT, privacy, survey)
            draft.rename(self.federation)
            marks = {"format": SANDBOX_FORMAT, "privacy": privacy, "source": source}
            write_document(self._marker, marks)

    def was_built_from(self, streets: Path | None, source: str, has_options: bool) -> bool:
        """Told without a build, as another release may lay out the same streets otherwise."""
        from airlane_node.survey.streets import Selection, read_streets  # slow to import

        marks = Document.read(self._marker, SANDBOX_FORMAT).values
        if "source" in marks:
            return bool(marks["source"] == source)
        # The first release kept no digest and took no options; its origin is the streets' middle.
        if has_options or streets is None:
            return False
        return read_network(self.network_path).origin == read_streets(streets, Selection()).origin

    def check_same(self, network: Network | None, privacy: Privacy | None) -> None:
        """A sandbox goes on as it was founded, so options that ask for something else are wrong."""
        founded_as = Document.read(self._marker, SANDBOX_FORMAT).text("privacy")
        if privacy not in (None, founded_as):
            raise InvalidInputError(f"{self.folder} was made {founded_as}; use a new folder")
        if network:
            self._check_network(network)

    def _check_network(self, network: Network) -> None:
        if network_to_document(network) != network_to_document(read_network(self.network_path)):
            raise InvalidInputError(f"{self.folder} holds a different network; use a new folder")

    def enrol(self, operators: int) -> None:
        """Members that are already there stay, so that none of their flights is left untended."""
        roots = Roots.load(self.federation)
        self.nodes, self.profiles = [], []
        while (home := self._home(len(self.nodes))).exists() or len(self.nodes) < operators:
            if not (home / "client" / PROFILE_FILE).exists():
                enrol_here(roots, home, Role.USS, home.name, ANY_PORT)
                enrol_here(roots, home / "client", Role.CLIENT, home.name)
            self.nodes.append(Server(home / "uss.toml", self._launcher))
            self.profiles.append(home / "client" / PROFILE_FILE)

    def enrol_outsiders(self) -> bool:
        """A feed, an emergency service and a regulator. Returns whether the feed is new."""
        roots, is_new = Roots.load(self.federation), not self.feed_profile.exists()
        for profile, role, name in (
            (self.feed_profile, Role.FEED, FEED),
            (self.emergency_profile, Role.EMERGENCY, EMERGENCY_SERVICE),
            (self.regulator_profile, Role.REGULATOR, REGULATOR),
        ):
            if not profile.exists():
                enrol_here(roots, profile.parent, role, name)
        return is_new

    async def admit_outsiders(self) -> None:
        is_feed_new = self.enrol_outsiders()
        for profile in (self.feed_profile, self.emergency_profile, self.regulator_profile):
            _point(profile, self.authority.address)
        if is_feed_new:  # or else an administrator may have stopped it
            with AdminClient(self.admin_profile) as admin:
                await asyncio.to_thread(admin.allow_traffic, FEED)

    def _home(self, index: int) -> Path:
        return self.folder / f"uss-{index + 1}"

    @asynccontextmanager
    async def running(self, operators: int) -> AsyncIterator["Sandbox"]:
        with folder_lock(self.folder):
            self.enrol(operators)
            try:
                await self._start()
                yield self
            finally:
                await asyncio.gather(*(node.stop() for node in self.nodes))
                await self.authority.stop()

    async def _start(self) -> None:
        await self.authority.start()
        _point(self.admin_profile, self.authority.address)
        replace(Roots.load(self.federation), authority_address=self.authority.address).save(
            self.federation
        )
        for node in self.nodes:
            set_setting(node.config, "authority", [self.authority.address])
        starts = await asyncio.gather(*(it.start() for it in self.nodes), return_exceptions=True)
        for failure in filter(None, starts):
            raise failure
        for node, profile in zip(self.nodes, self.profiles, strict=True):
            _point(profile, node.address)

    async def run_until_stopped(self, operators: int, extras: Extras) -> None:
        stop = asyncio.create_task(stop_on_signal().wait())
        serving = asyncio.create_task(self._serve(operators, extras))
        await asyncio.wait([stop, serving], return_when=asyncio.FIRST_COMPLETED)
        if serving.cancel():
            await asyncio.wait([serving])
        else:
            serving.result()
        await cancel_all([stop])

    async def _serve(self, operators: int, extras: Extras) -> None:
        async with self.running(operators), AsyncExitStack() as stack:
            await self.admit_outsiders()
            consoles = await self._open_consoles(stack, extras) if extras.has_consoles else {}
            print_json(self._description() | consoles)
            work = [_report_exit(server) for server in (self.authority, *self.nodes)]
            if extras.aircraft:
                from airlane_lab.live_traffic import fly_traffic

                network = read_network(self.network_path)
                work.append(fly_traffic(self.profiles, self.feed_profile, network, extras.aircraft))
            await until_one_ends(*work)

    async def _open_consoles(self, stack: AsyncExitStack, extras: Extras) -> dict[str, str]:
        from airlane_client.console.server import running_console  # slow to import

        profiles = map(Profile.load, (self.admin_profile, self.profiles[0]))
        consoles = (running_console(it, credit=extras.credit) for it in profiles)
        admin, operator = [await stack.enter_async_context(it) for it in consoles]
        say(f"the console of uss-1: {operator.url}")
        say(f"the administrator's: {admin.url}")
        if extras.opens_browser:
            operator.open_browser()
        return {"console": operator.url, "admin_console": admin.url}

    def _description(self) -> dict[str, Any]:
        def described(server: Server) -> dict[str, Any]:
            pid = server.process.pid if server.process else None
            return {"address": server.address, "pid": pid, "config": str(server.config)}

        return {
            "profiles": [str(profile) for profile in self.profiles],
            "admin_profile": str(self.admin_profile),
            "feed_profile": str(self.feed_profile),
            "emergency_profile": str(self.emergency_profile),
            "regulator_profile": str(self.regulator_profile),
            "network": str(self.network_path),
            "authority": described(self.authority),
            "nodes": [described(node) for node in self.nodes],
        }


def _point(profile: Path, address: str) -> None:
    replace(Profile.load(profile), address=address).save(profile)


async def _report_exit(server: Server) -> None:
    """It is not restarted: people stop a sandbox's servers to see what an outage does."""
    if server.process:
        await server.process.wait()
        say(f"stopped; to restart: airlane-node {server.config.stem} run --config {server.config}")
    await asyncio.Event().wait()

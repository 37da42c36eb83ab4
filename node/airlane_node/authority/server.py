"""A running authority."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, closing
from dataclasses import dataclass

from airlane_core.model.clock import Clock
from airlane_core.model.errors import NotAllowedError
from airlane_node.airspace.proof import require_proven
from airlane_node.authority.operations import owned_sites
from airlane_node.authority.services.admin_service import AdminServicer
from airlane_node.authority.services.authority_service import AuthorityServicer
from airlane_node.authority.services.edition_service import EditionServicer
from airlane_node.authority.services.gauges import Gauges
from airlane_node.authority.services.oversight import Oversight
from airlane_node.authority.services.overview import Overview
from airlane_node.authority.services.regulator_service import RegulatorServicer
from airlane_node.authority.services.traffic_service import TrafficServicer
from airlane_node.authority.settings import HIGH_WATER_FILE, SIGNING_KEY_FILE, AuthoritySettings
from airlane_node.authority.state.member_clocks import MemberClocks
from airlane_node.authority.state.schema import SCHEMA, draw_secrets
from airlane_node.authority.writing.archivist import Archivist
from airlane_node.authority.writing.committer import Authority
from airlane_node.authority.writing.edition_desk import EditionDesk
from airlane_node.authority.writing.job_queue import Writer
from airlane_node.authority.writing.proposals import NetworkDesk
from airlane_node.authority.writing.traffic_desk import TrafficDesk
from airlane_node.authority.writing.upkeep import Upkeep
from airlane_node.ledger.signing import Signer
from airlane_node.ledger.trust_service import TrustServicer
from airlane_node.storage.high_water import HighWater
from airlane_node.storage.schema import open_database
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.gate import rpcs_of
from airlane_node.transport.identity import Identity, Role
from airlane_node.transport.metrics import GAUGES_EVERY_S
from airlane_node.transport.process import background, every, folder_lock
from airlane_node.transport.server import serving

_SHARED_POLL_S = 0.05


@dataclass(frozen=True, slots=True)
class RunningAuthority:
    address: str
    authority: Authority
    writer: Writer


@asynccontextmanager
async def running_authority(
    settings: AuthoritySettings, clock: Callable[[], int] | None = None
) -> AsyncIterator[RunningAuthority]:
    clocks = MemberClocks(clock := Clock.of(clock))
    credentials = Credentials(settings.folder, Role.AUTHORITY)
    signer = Signer.load(settings.folder / SIGNING_KEY_FILE)
    with (
        folder_lock(settings.folder),
        closing(open_database(settings.database_location, SCHEMA)) as database,
        closing(HighWater(settings.folder / HIGH_WATER_FILE)) as high_water,
    ):
        draw_secrets(database)
        authority = Authority(
            database,
            credentials.trust,
            signer,
            max_bookings=settings.max_bookings,
            clock=clocks.working_us,
            own_clock=clock,
            high_water=high_water,
        )
        signer.check(credentials.trust, clock())  # once the log has said which keys are revoked
        for it in authority.ledger.editions:
            require_proven(it.network)
            owned_sites.get_ready(it.network, authority.estates.survey_text(it.edition))
        writer, overview = Writer(authority), Overview(authority)
        desk = NetworkDesk(authority, writer, clocks)
        editions = EditionDesk(authority, writer, clocks)
        traffic = TrafficDesk(authority, writer)
        upkeep = Upkeep(settings, authority, writer, clocks)
        archivist = Archivist(settings, authority, writer, clocks)
        oversight = Oversight(authority, writer, archivist)
        gauges = Gauges(authority, writer)
        rpcs = rpcs_of(
            AuthorityServicer(settings, authority, writer, desk, overview, clocks),
            AdminServicer(authority, writer, desk, overview, oversight),
            EditionServicer(authority, writer, editions),
            RegulatorServicer(authority, oversight),
            TrafficServicer(authority, writer, traffic, overview),
            TrustServicer(lambda: authority.ledger),
        )

        def admit(caller: Identity) -> None:
            if caller.serial in authority.revoked_serials:
                raise NotAllowedError("the certificate has been revoked")

        async with (
            background(
                writer.run(),
                writer.roll_call.run(settings.wait_for_members_s),
                every(_SHARED_POLL_S if database.shared else 1.0, upkeep.follow_database),
                every(1.0, upkeep.take_up_new_key),
                every(0.25, upkeep.publish),
                every(1.0, upkeep.renew_blocks),
                every(1.0, upkeep.read_outlines),
                every(1.0, upkeep.finish_closures),
                every(1.0, traffic.keep_watch),
                every(1.0, upkeep.compact),
                every(2.0, archivist.catch_up),
                every(min(settings.record_retention_s, 600.0), archivist.forget),
                every(1.0, desk.retire_idle_parts),
                every(0.5, editions.begin_if_due),
                every(0.5, editions.finish_sweep),
                every(5.0, editions.retire_unused),
                *([every(GAUGES_EVERY_S, gauges.read_again)] if settings.metrics_listen else []),
            ),
            serving(
                settings,
                credentials,
                rpcs,
                main_role=Role.USS,
                admit=admit,
                is_healthy=lambda: authority.is_healthy,
                metrics=gauges.metrics,
                scraper=Role.ADMIN,
            ) as address,
        ):
            yield RunningAuthority(address, authority, writer)

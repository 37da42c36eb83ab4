"""Two authority processes on one PostgreSQL log."""

import asyncio
import random
import shutil
import signal
import time

import pytest

from airlane_client import NotFoundError, RefusedError
from airlane_lab.servers import Server
from airlane_node.authority.backups import move_to_postgres
from airlane_node.authority.server import running_authority
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.disclosure import Privacy
from airlane_node.transport.settings import set_setting
from support.city import town_federation
from support.cluster import Load, check_everything, new_sandbox, running
from support.federation import S, eventually
from support.flying import launch_us


async def time_to_resume_s(load, since_s):
    """Until every node has booked a flight that was asked for after `since_s`."""

    def firsts():
        later = [it for it in load.answers if it.asked_s > since_s]
        return {it.uss: it.answered_s for it in reversed(later)}

    while len(firsts()) < 2:
        await load.more_bookings(1)
    return max(firsts().values()) - since_s


def test_bookings_go_on_when_a_replica_or_the_database_fails(postgres, tmp_path):
    box = new_sandbox(tmp_path / "box")
    config, url = box.authority.config, postgres.new_database()
    move_to_postgres(AuthoritySettings.load(config), url)
    set_setting(config, "database", url)
    set_setting(config, "snapshot_every_s", 3)
    twin = shutil.copytree(config.parent, tmp_path / "twin") / config.name
    asyncio.run(fail_over(box, [box.authority, Server(twin)], postgres))


async def fail_over(box, replicas, postgres):
    load = Load(random.Random(1), pause_s=0.1)
    async with running(box, replicas) as (clients, _):
        async with load.on(clients):
            for replica in replicas:  # whichever a node is using, it loses it once
                await load.more_bookings(20)
                since_s = time.monotonic()
                await replica.kill()
                print(f"killed: resumed in {await time_to_resume_s(load, since_s):.2f} s")
                await replica.start()
            await load.more_bookings(20)
            since_s = time.monotonic()
            replicas[0].process.send_signal(signal.SIGSTOP)
            print(f"frozen: resumed in {await time_to_resume_s(load, since_s):.2f} s")
            replicas[0].process.send_signal(signal.SIGCONT)
            await load.more_bookings(20)
            await asyncio.to_thread(postgres.crash)
            await asyncio.to_thread(postgres.start)
            await load.more_bookings(20)
        await check_everything(box, load)


@pytest.mark.parametrize("privacy", [Privacy.OPEN, Privacy.PRIVATE])
def test_each_replica_of_a_city_knows_the_others_connectors_and_sites(postgres, tmp_path, privacy):
    fed = town_federation(tmp_path / "box", privacy=privacy, wait_for_members_s=0.01)
    config, url = fed.box.authority.config, postgres.new_database()
    move_to_postgres(AuthoritySettings.load(config), url)
    set_setting(config, "database", url)
    twin = shutil.copytree(config.parent, tmp_path / "twin") / config.name
    with fed:
        first = fed.authority
        server = running_authority(AuthoritySettings.load(twin), fed.clock_of("authority"))
        fed.stop_node(1)
        fed.authority = fed._start("another authority", twin, server)
        fed.start_node(1)  # so each member has a replica to itself
        fed.authority = first
        for at, (own, other) in enumerate([fed.clients, fed.clients[::-1]]):
            place, name = fed.network.origin.to_degrees(333, -444), f"Yard {at}"
            site = own.set_site(name, at=place, guests=[f"uss-{2 - at}"])
            eventually(lambda other=other, site=site: site.id in {it.id for it in other.sites()})
            flight = own.reserve(fed.trip(name, "s1"))
            # From the same pad, so that only the connectors stand between them.
            between = (launch_us(flight) + S,) * 2
            with pytest.raises(RefusedError, match="no safe launch time"):
                other.reserve(fed.trip(name, "s2", between=between))
            own.cancel(flight.id)
            other.reserve(fed.trip(name, "s2", between=between))
            own.remove_site(name)
            with pytest.raises(NotFoundError):
                other.reserve(fed.trip(name, "s2"))

            flight = own.reserve(fed.trip(f"s{3 + at}", "s1", in_s=20))
            own.set_state(flight.id, "contingent")
            # Past its own stand on the pad, and within the block that is sealed in the log.
            between = (launch_us(flight) + 25 * S,) * 2
            with pytest.raises(RefusedError, match="no safe launch time"):
                other.reserve(fed.trip(f"s{3 + at}", "s2", between=between))
            own.set_state(flight.id, "ended")
            fed.advance_to(fed.now() + 2_000 * S)
        assert not fed.admin.audit().faults

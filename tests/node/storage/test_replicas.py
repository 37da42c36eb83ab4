"""Two authority processes on one PostgreSQL log."""

import asyncio
import random
import shutil
import signal
import time

from airlane_lab.servers import Server
from airlane_node.authority.backups import move_to_postgres
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.transport.settings import set_setting
from support.cluster import Load, check_everything, new_sandbox, running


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

"""SIGKILL at random moments under load. AIRLANE_KILLS sets how many, and AIRLANE_SEED which."""

import asyncio
import os
import random
from collections import Counter

import pytest

from airlane_node.transport.settings import set_setting
from support.cluster import Load, check_everything, new_sandbox, running

KILLS = int(os.environ.get("AIRLANE_KILLS", "4"))
SEED = int(os.environ.get("AIRLANE_SEED", "1"))


@pytest.mark.timeout(240 + 30 * KILLS)
def test_nothing_is_lost_doubled_or_orphaned(tmp_path):
    asyncio.run(kill_under_load(new_sandbox(tmp_path), random.Random(SEED)))


async def kill_under_load(box, rng):
    set_setting(box.authority.config, "snapshot_every_s", 10)  # so that kills meet compaction too
    victims = [box.authority if turn % 2 else box.nodes[turn // 2 % 2] for turn in range(KILLS)]
    rng.shuffle(victims)
    load, kills = Load(rng), Counter()

    async def kill_and_restart(server):
        await asyncio.sleep(rng.uniform(0, 0.3))
        assert server.process.returncode is None, "it died unasked"
        await server.kill()
        kills[server.config.stem] += 1
        await server.start()

    async with running(box, [box.authority], rng) as (clients, proxies):
        async with load.on(clients):
            while victims:
                await load.more_bookings(6)
                together = [victims.pop()]
                while victims and victims[-1] not in together and rng.random() < 0.7:
                    together.append(victims.pop())
                await asyncio.gather(*map(kill_and_restart, together))
            await load.more_bookings(10)
        for proxy in proxies:
            proxy.rng = None
        flights = await check_everything(box, load)
    for server in [box.authority, *box.nodes]:
        assert '"where"' not in server.log_path.read_text(), "a server met an unforeseen error"
    print(
        f"kills {dict(kills)}, replies {dict(sum((it.faults for it in proxies), Counter()))}, "
        f"acknowledged {len(load.acknowledged)}, cancelled {len(load.cancelled)}, "
        f"retries {load.retries}, abandoned {len(load.abandoned)}, "
        f"of which booked {len(flights) - len(load.acknowledged)}"
    )

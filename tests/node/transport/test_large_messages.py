"""A network that is larger than a request may be, on a restore and on a slow link."""

import asyncio
from types import SimpleNamespace

import pytest

from airlane.v1.network_pb2 import NetworkChange
from airlane.v1.pieces_pb2 import CallRequest
from airlane_core.model.errors import LimitError
from airlane_core.rpc.pieces import Joiner, cut
from airlane_node.airspace.network import MAX_ID_CHARS, Junction, Lane, Site
from airlane_node.authority import backups
from airlane_node.layout.grid import grid_network
from airlane_node.transport import link
from airlane_node.transport.gate import MAX_REQUEST_BYTES
from airlane_node.transport.settings import set_setting
from airlane_node.uss.server import running_node
from airlane_node.uss.settings import UssSettings
from support.federation import Federation
from support.proxy import Proxy
from support.settling import book, settings_of, settled, slots

TEN_MBIT_BYTES_PER_S = 1_250_000


def large_network():
    """The grid, and far from it a long row of lanes with the longest ids."""
    grid, count = grid_network(3, 3), 8_500
    names = [f"{number}".rjust(MAX_ID_CHARS, "x") for number in range(count + 1)]
    junctions = [Junction(name, 5_000.0 + 50 * n, 0.0, 50.0) for n, name in enumerate(names)]
    lanes = [Lane(names[n], names[n], names[n + 1], 5, 25) for n in range(count)]
    return grid.with_parts(
        [*grid.junctions.values(), *junctions],
        [*grid.lanes.values(), *lanes],
        [*grid.sites.values(), Site("far", names[0], names[-1])],
        grid.version,
    )


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("large"), large_network(), operators=1) as federation:
        assert federation.authority.authority.ledger.signed_network.ByteSize() > MAX_REQUEST_BYTES
        yield federation


def test_a_node_takes_an_entry_that_needs_longer_than_any_timeout(large, monkeypatch):
    monkeypatch.setattr(link, "SILENCE_TIMEOUT_S", 2.0)
    monkeypatch.setattr(link, "CALL_TIMEOUT_S", 2.0)
    config = large.box.nodes[0].config
    large.stop_node(0)
    for path in config.parent.glob("replica.db*"):
        path.unlink()

    async def catch_up():
        alive = SimpleNamespace(returncode=None)
        server = SimpleNamespace(address=large.authority.address, process=alive)
        async with Proxy(server, bytes_per_s=TEN_MBIT_BYTES_PER_S) as proxy:
            set_setting(config, "authority", [proxy.address])
            async with running_node(UssSettings.load(config), large.now) as running:
                async with asyncio.timeout(60):
                    while not running.node.replica.revision:
                        await asyncio.sleep(0.1)
                return len(running.node.ledger.network.lanes)

    assert asyncio.run(catch_up()) == len(large.network.lanes)
    large.start_node(0)


def test_a_member_gives_back_a_network_change_that_the_backup_lacks(large, tmp_path):
    first, settings = book(large, 0), settings_of(large)
    backups.back_up(settings, tmp_path / "backup.db")
    proposal = large.clients[0].propose(NetworkChange(remove_sites=["s5"]))
    large.admin.decide(proposal.id, approve=True)
    large.sync()
    large.stop_authority()
    settings.database_location.unlink()
    backups.restore(settings, tmp_path / "backup.db")
    large.start_authority()
    second = book(large, 0)
    assert "s5" not in large.authority.authority.ledger.network.sites
    assert "s5" not in [site.id for site in large.clients[0].sites()]
    assert settled(large) == slots(first, second)


@pytest.mark.parametrize("size", [0, 1, 65_535, 65_536, 65_537, 200_000])
def test_pieces_join_to_the_whole_and_no_further_than_the_limit(size):
    data = bytes(number % 251 for number in range(size))
    pieces = [CallRequest(piece=piece, is_last=is_last) for piece, is_last in cut(data)]
    assert list(map(Joiner(size).take, pieces)) == [None] * (len(pieces) - 1) + [data]
    with pytest.raises(LimitError):
        list(map(Joiner(size - 1).take, pieces))

"""Snapshots and compaction, over hours of a moved clock."""

import pytest

from airlane_node.disclosure import Privacy
from airlane_node.transport.settings import set_setting
from support.federation import Federation, S, eventually
from support.settling import book

HOUR_S = 3_600


def compact(federation):
    """Let two hours pass, so that all that has flown is past its retention."""
    revision = federation.admin.status().revision
    federation.advance_to(federation.now() + 2 * HOUR_S * S)
    replica = federation.nodes[0].node.replica
    eventually(lambda: replica.snapshot_revision >= revision)


def sizes(federation):
    """Pages in use in each database, and legs in each memory."""
    authority, node = federation.authority.authority, federation.nodes[0].node
    databases = authority.database, node.replica.log.database, node.store.database
    pages = [it.value("PRAGMA page_count") for it in databases]
    return pages, [len(authority.ledger.schedule), len(node.ledger.schedule)]


def recorded(federation):
    sql = "SELECT count(*) FROM journal WHERE kind <> 'network'"
    databases = federation.authority.authority.database, federation.nodes[0].node.store.database
    return sum(it.value(sql) for it in databases)


def test_disk_and_memory_level_off(tmp_path):
    settings = {"retention_s": HOUR_S, "snapshot_every_s": HOUR_S, "record_retention_s": 0.2}
    federation = Federation(tmp_path, operators=1, **settings)
    for name in ("retention_s", "history_retention_s"):
        set_setting(federation.box.nodes[0].config, name, 0.2)
    with federation:
        node, pages = federation.nodes[0].node, []
        empty, _ = federation.call(sizes, federation)
        for _ in range(3):
            for _ in range(40):
                book(federation, 0)
            federation.sync()
            assert min(federation.call(sizes, federation)[1]) > 40
            compact(federation)
            eventually(lambda: federation.call(sizes, federation)[1] == [0, 0])
            eventually(lambda: not federation.clients[0].flights())
            eventually(lambda: not federation.call(recorded, federation))
            pages.append(federation.call(sizes, federation)[0])
        assert not node.alarms.all
    for start, first, last in zip(empty, pages[0], pages[-1], strict=True):
        assert last - first < (first - start) / 2  # two more rounds add less than half of one


@pytest.mark.parametrize("privacy", list(Privacy))
def test_restarts_and_newcomers_start_from_the_snapshot(tmp_path, privacy):
    with Federation(tmp_path, privacy=privacy, retention_s=HOUR_S) as federation:
        federation.stop_node(1)
        federation.box.nodes[1].config.with_name("replica.db").unlink()
        flown, coming = book(federation, 0), book(federation, 0, in_s=9 * HOUR_S)
        compact(federation)
        federation.stop_node(0)
        federation.stop_authority()
        federation.start_authority()
        authority = federation.authority.authority
        assert federation.call(authority.log.entry, 1) is None
        assert federation.call(authority.bookings.get, "uss-1", flown.id) is None
        assert sorted(authority.ledger.schedule.all_legs()) == sorted(coming.legs)
        federation.start_node(0)
        federation.start_node(1)
        federation.sync()
        assert federation.nodes[1].node.replica.snapshot_revision > 0
        rival = book(federation, 1, desired=coming.legs[0].entry_us, in_s=6.9 * HOUR_S)
        assert rival.legs != coming.legs
        federation.sync()
        old, new = (it.node.ledger.schedule for it in federation.nodes)
        assert list(old.all_legs()) == list(new.all_legs())
        assert federation.clients[1].audit().faults == ()
        assert not any(it.node.alarms.all for it in federation.nodes)

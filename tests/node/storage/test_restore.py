"""Backups, and an authority that comes back behind its members."""

import shutil
from functools import partial

import pytest

from airlane_core.encoding.wire import ways_of
from airlane_core.model.errors import RefusedError, UnavailableError
from airlane_node.authority import backups
from airlane_node.disclosure import Privacy
from airlane_node.transport.settings import set_setting
from support.city import town_federation
from support.commands import run, run_json
from support.federation import Federation, S, eventually
from support.flying import blocks
from support.invariants import in_the_end
from support.settling import book, call_storage, settings_of, settled, slots


@pytest.fixture
def federation(tmp_path, request):
    privacy = getattr(request, "param", Privacy.OPEN)
    with Federation(tmp_path / "box", privacy=privacy) as federation:
        yield federation


@pytest.fixture
def backup(tmp_path):
    return tmp_path / "backup.db"


def restore(federation, backup):
    federation.stop_authority()
    settings = settings_of(federation)
    settings.database_location.unlink()
    backups.restore(settings, backup)
    federation.start_authority()


def held_because(federation):
    return call_storage(federation.admin.status).held_because


def waits_only_for(federation, member):
    eventually(lambda: held_because(federation).endswith(f"hears from {member}"))


@pytest.mark.parametrize("federation", list(Privacy), indirect=True)
def test_a_restored_authority_waits_for_its_members_and_loses_nothing(federation, backup):
    kept, dropped = book(federation, 0), book(federation, 1)
    backups.back_up(settings_of(federation), backup)
    later = [book(federation, 0), book(federation, 1)]
    federation.clients[1].cancel(dropped.id)
    federation.sync()
    federation.stop_node(1)
    restore(federation, backup)
    waits_only_for(federation, "uss-2")
    trip = federation.trip()
    with pytest.raises(UnavailableError, match="may be behind its members"):
        federation.clients[0].reserve(trip)
    federation.start_node(1)
    newest = book(federation, 0)
    assert settled(federation) == slots(kept, *later, newest)
    federation.clients[1].cancel(later[1].id)
    assert settled(federation) == slots(kept, later[0], newest)


def test_replies_whose_entries_reached_nobody_are_logged_again(federation, backup):
    dropped = book(federation, 0)
    federation.sync()
    backups.back_up(settings_of(federation), backup)
    log = federation.authority.authority.log
    log.page = lambda after, until: []  # the feed stalls, and replies still flow
    federation.clients[0].cancel(dropped.id)
    heir = book(federation, 1, desired=dropped.legs[0].entry_us, in_s=500, policy="exact")
    assert heir.legs == dropped.legs
    restore(federation, backup)
    eventually(lambda: not held_because(federation))
    assert settled(federation) == slots(heir)


@pytest.mark.parametrize("whole_folder", [False, True])
def test_an_old_copy_put_back_by_hand_does_not_fork(federation, tmp_path, whole_folder):
    first, folder = book(federation, 0), settings_of(federation).folder
    federation.sync()
    federation.stop_node(0)
    federation.stop_authority()
    old = shutil.copytree(folder, tmp_path / "old")
    federation.start_authority()
    second = book(federation, 1)
    federation.sync()
    federation.stop_node(1)
    federation.stop_authority()
    for name in ["authority.db", "high-water"] if whole_folder else ["authority.db"]:
        shutil.copy(old / name, folder)
    federation.start_authority()
    # With the whole folder gone back, only a member that is ahead can tell.
    early, late = (1, 0) if whole_folder else (0, 1)
    federation.start_node(early)
    waits_only_for(federation, f"uss-{late + 1}")
    federation.start_node(late)
    third = book(federation, 0)
    assert settled(federation) == slots(first, second, third)


@pytest.mark.parametrize("federation", [Privacy.OPEN, Privacy.SEALED], indirect=True)
def test_a_member_that_was_not_waited_for_keeps_the_slots_that_are_free(federation, backup):
    is_open = federation.authority.authority.ledger.disclosure.publishes_legs
    dropped = book(federation, 1, in_s=3_000)
    backups.back_up(settings_of(federation), backup)
    quiet, contested = book(federation, 1, in_s=2_000), book(federation, 1)
    federation.clients[1].cancel(dropped.id)
    federation.sync()
    federation.stop_node(1)
    restore(federation, backup)
    waits_only_for(federation, "uss-2")
    federation.admin.resume()
    rival = book(federation, 0, desired=contested.legs[0].entry_us, in_s=500)
    # An open log still has the absent member's legs, from the member that was there.
    assert (rival.legs != contested.legs) == is_open
    federation.start_node(1)

    def check():
        found = settled(federation)
        assert found.keys() == {quiet.id, contested.id, rival.id} and all(found.values())
        assert (found[quiet.id], found[rival.id]) == (quiet.legs, rival.legs)
        assert (found[contested.id] == contested.legs) == is_open

    in_the_end(check)
    federation.stop_authority()
    federation.start_authority()
    eventually(lambda: not held_because(federation))


def test_a_backup_older_than_the_members_logs_cannot_be_forced(federation, backup, caplog):
    backups.back_up(settings_of(federation), backup)
    book(federation, 0)
    federation.sync()
    federation.advance_to(federation.now() + 2 * 86_400 * S)
    eventually(lambda: all(it.node.replica.snapshot_revision for it in federation.nodes))
    restore(federation, backup)
    eventually(lambda: "or a newer backup" in caplog.text)
    with pytest.raises(RefusedError, match="would fork the log"):
        federation.admin.resume()
    assert held_because(federation)


def test_the_commands_back_up_restore_and_move_to_postgres(federation, backup, postgres):
    config, url = federation.box.authority.config, postgres.new_database()
    first = book(federation, 0)
    federation.stop_authority()
    moved = run_json("airlane-node", "authority", "migrate", url, "--config", config)
    federation.start_authority()
    assert call_storage(federation.admin.status).revision == moved["revision"]
    second = book(federation, 1)
    saved = run_json("airlane-node", "authority", "backup", backup, "--config", config)
    assert saved["revision"] == moved["revision"] + 1
    third, content = book(federation, 0), backup.read_bytes()
    federation.sync()
    federation.stop_authority()
    set_setting(config, "database", postgres.new_database())
    restored = run_json("airlane-node", "authority", "restore", backup, "--config", config)
    assert (restored["revision"], backup.read_bytes()) == (saved["revision"], content)
    federation.start_authority()
    fourth = book(federation, 1)
    assert settled(federation) == slots(first, second, third, fourth)


@pytest.mark.parametrize("privacy", [Privacy.OPEN, Privacy.BLURRED])
def test_a_city_comes_back_with_its_connectors_blocks_and_owned_sites(tmp_path, backup, privacy):
    with town_federation(tmp_path / "box", privacy=privacy) as fed:
        owner, rival = fed.clients
        place = fed.network.origin.to_degrees
        owner.set_site("Old Yard", at=place(333, -444), guests=["uss-2"])
        kept = book(fed, 0, from_site="Old Yard")
        backups.back_up(settings_of(fed), backup)
        owner.set_site("Old Yard", guests=[])
        owner.set_site("New Yard", at=place(-700, 500))
        later = book(fed, 0, from_site="New Yard")
        lost = book(fed, 1, in_s=20)
        rival.set_state(lost.id, "contingent")
        fed.sync()
        (block,) = blocks(fed)
        restore(fed, backup)
        eventually(lambda: not held_because(fed))
        for client, flight in ((owner, kept), (owner, later), (rival, lost)):
            assert call_storage(partial(client.flight, flight.id, confirm=True)).legs == flight.legs
        (again,) = blocks(fed)
        assert set(ways_of(again)) >= set(ways_of(block)) >= {lost.legs[0].lane}
        eventually(lambda: "Old Yard" not in {it.name for it in rival.sites()})
        for flight in (kept, later):
            # A second behind it on its pad, which only its connectors can forbid.
            between = (flight.legs[0].entry_us + S,) * 2
            with pytest.raises(RefusedError, match="no safe launch time"):
                book(fed, 0, from_site=flight.from_site, to_site="s2", between=between)
        assert not fed.admin.audit().faults


def test_a_node_put_back_from_its_backup_adopts_what_it_booked_since(federation, backup):
    config = federation.box.nodes[0].config
    first = book(federation, 0, purpose="blood")
    run("airlane-node", "uss", "backup", backup, "--config", config)
    second = book(federation, 0, purpose="plasma")
    federation.stop_node(0)
    shutil.copy(backup, config.with_name("flights.db"))
    config.with_name("replica.db").unlink()
    federation.start_node(0)
    assert settled(federation) == slots(first, second)
    told = [(it.purpose, it.notice) for it in federation.clients[0].flights()]
    assert told == [("blood", ""), ("", "recovered from the authority")]

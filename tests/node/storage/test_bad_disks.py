"""Full disks, damaged databases and mistaken commands: a clear refusal, and nothing lost."""

import os
import shutil
from contextlib import closing

import pytest

from airlane_core.model.errors import AirlaneError, InvalidInputError, UnavailableError
from airlane_node.authority import backups
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.storage.schema import connect
from support.commands import run
from support.federation import Federation
from support.settling import book, settings_of, settled, slots


@pytest.mark.parametrize("whose", ["authority", "node"])
def test_a_full_disk_refuses_and_acknowledges_nothing_falsely(tmp_path, whose):
    with Federation(tmp_path, operators=1) as federation:
        database = federation.nodes[0].node.store.database
        if whose == "authority":
            database = federation.authority.authority.database
        federation.call(database.rows, "PRAGMA max_page_count = 1")  # no more than it has
        booked = []
        with pytest.raises(UnavailableError, match="is the disk full"):
            for number in range(100):
                trip = federation.trip(span_s=6_000)
                booked.append(federation.clients[0].reserve(trip, key=str(number)))
        federation.call(database.rows, "PRAGMA max_page_count = 1000000")
        booked.append(federation.clients[0].reserve(trip, key=str(number)))
        assert settled(federation) == slots(*booked)


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("stopped"), operators=1) as federation:
        for _ in range(3):
            book(federation, 0)
    return settings_of(federation).folder


@pytest.fixture
def settings(stopped, tmp_path):
    return AuthoritySettings.load(shutil.copytree(stopped, tmp_path / "copy") / "authority.toml")


def overwrite_the_start(path):
    with path.open("r+b") as file:
        file.write(b"not a database at all")


def cut_in_half(path):
    os.truncate(path, path.stat().st_size // 2)


def flip_a_bit_of_an_entry(path):
    with closing(connect(path)) as database:
        entry = bytearray(database.value("SELECT entry FROM log WHERE revision = 3"))
        entry[len(entry) // 2] ^= 1
        database.rows("UPDATE log SET entry = ? WHERE revision = 3", [entry])


def lose_an_entry(path):
    with closing(connect(path)) as database:
        database.rows("DELETE FROM log WHERE revision = 3")


DAMAGE = [overwrite_the_start, cut_in_half, flip_a_bit_of_an_entry, lose_an_entry]


@pytest.mark.parametrize("damage", DAMAGE[1:3])
def test_a_damaged_authority_does_not_start(settings, damage):
    damage(settings.database_location)
    config = settings.folder / "authority.toml"
    result = run("airlane-node", "authority", "run", "--config", config, code=2, timeout=120)
    assert "authority.db is damaged" in result.stderr


@pytest.mark.parametrize("damage", DAMAGE)
def test_damage_is_neither_backed_up_nor_restored(settings, damage, tmp_path):
    damage(settings.database_location)
    with pytest.raises(AirlaneError, match=r"authority\.db is damaged"):
        backups.back_up(settings, tmp_path / "backup.db")
    assert [path.name for path in tmp_path.iterdir()] == ["copy"]
    bad = settings.database_location.rename(tmp_path / "bad.db")
    with pytest.raises(AirlaneError, match=r"bad\.db is damaged"):
        backups.restore(settings, bad)
    assert not settings.database_location.exists()


def test_no_backup_or_log_is_overwritten(settings, tmp_path):
    backup = tmp_path / "backup.db"
    revision = backups.back_up(settings, backup)
    with pytest.raises(InvalidInputError, match="already exists"):
        backups.back_up(settings, backup)
    with pytest.raises(InvalidInputError, match="already holds a log"):
        backups.restore(settings, backup)
    overwrite_the_start(settings.database_location)
    with pytest.raises(InvalidInputError, match="is damaged; move it aside"):
        backups.restore(settings, backup)
    settings.database_location.unlink()
    assert backups.restore(settings, backup) == revision


def test_a_journal_left_by_a_crash_does_not_spoil_a_restore(settings, tmp_path):
    revision = backups.back_up(settings, tmp_path / "backup.db")
    journal = settings.folder / "authority.db-wal"
    with closing(connect(settings.database_location)) as database:
        database.rows("DELETE FROM log")
        left = journal.read_bytes()
    settings.database_location.unlink()
    journal.write_bytes(left)
    backups.restore(settings, tmp_path / "backup.db")
    assert backups.back_up(settings, tmp_path / "again.db") == revision


def test_a_log_that_was_moved_cannot_live_twice(settings, postgres):
    backups.move_to_postgres(settings, postgres.new_database())
    with pytest.raises(InvalidInputError, match="already moved"):
        backups.move_to_postgres(settings, postgres.new_database())
    config = settings.folder / "authority.toml"
    result = run("airlane-node", "authority", "run", "--config", config, code=2, timeout=120)
    assert "was moved to PostgreSQL" in result.stderr

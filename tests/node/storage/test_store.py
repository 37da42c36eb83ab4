"""The storage layer and its schemas, on both engines."""

import threading
from contextlib import closing, suppress

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_node.authority.state import schema as authority
from airlane_node.storage.copying import copy_tables, new_backup
from airlane_node.storage.database import StorageError, upsert
from airlane_node.storage.schema import Schema, connect, open_database
from airlane_node.uss import schema as uss

STEP_1 = ["CREATE TABLE things (id BIGINT PRIMARY KEY, data BLOB)"]
STEP_2 = ["ALTER TABLE things ADD COLUMN size BIGINT", "UPDATE things SET size = length(data)"]
FIRST, SECOND = Schema("test", [STEP_1]), Schema("test", [STEP_1, STEP_2])
ADD = "INSERT INTO things VALUES (?, ?)"


@pytest.fixture
def database(location):
    with closing(open_database(location, FIRST, create=True)) as database:
        database.rows(ADD, [1, b"\0\xff?%"])
        yield database


def count(database):
    return database.value("SELECT count(*) FROM things")


def test_values_come_back_as_they_went_in(database):
    database.run_many(upsert("things", ["id"], ["data"]), [(2**63 - 1, b"old"), (2**63 - 1, None)])
    assert sorted(database.scan("things")) == [(1, b"\0\xff?%"), (2**63 - 1, None)]


def test_a_failed_transaction_leaves_nothing(database):
    with pytest.raises(StorageError), database.transaction():
        database.run_many(ADD, [(2, b""), (3, b"")])
        database.rows(ADD, [1, b"taken"])
    assert count(database) == 1


def test_a_view_is_of_one_instant_and_holds_up_no_writer(database):
    with database.second_connection() as reader:
        with reader.consistent_view():
            assert count(reader) == 1
            with database.transaction():
                database.rows(ADD, [2, b""])
            assert count(reader) == 1
        assert count(reader) == 2


def test_writers_take_turns(database):
    def write():
        with database.second_connection() as own:
            for _ in range(15):
                with own.transaction():
                    own.rows(ADD, [count(own) + 1, b""])

    threads = [threading.Thread(target=write) for _ in range(3)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert count(database) == 46


def test_tables_are_copied_both_ways(database, tmp_path):
    rows = [(1, b"\0\xff?%"), *((number, b"x") for number in range(2, 600))]
    database.run_many(ADD, rows[1:])
    with closing(open_database(tmp_path / "copy.db", FIRST, create=True)) as copy:
        for source, target in [(database, copy), (copy, database)]:
            with target.transaction():
                copy_tables(source, target, ["meta", "things"])
            assert sorted(target.scan("things")) == rows


def test_a_copy_that_fills_the_disk_leaves_no_file_and_frees_its_source(database, tmp_path):
    database.run_many(ADD, [(number, bytes(1_000)) for number in range(2, 600)])
    with (
        pytest.raises(StorageError, match=r"backup\.db failed .* is the disk full"),
        new_backup(tmp_path / "backup.db", FIRST) as copy,
    ):
        copy.rows("PRAGMA max_page_count = 20")
        with copy.transaction():
            copy_tables(database, copy, ["things"])
    assert all(path.name.startswith("store.db") for path in tmp_path.iterdir())
    assert count(database) == 599


def test_an_upgrade_keeps_the_data_and_runs_once(database, location):
    for _ in range(2):
        open_database(location, SECOND).close()
    assert database.meta("format") == "test/2"
    assert database.rows("SELECT id, size FROM things") == [(1, 4)]


def test_a_failed_upgrade_leaves_the_old_version_whole(database, location):
    with pytest.raises(StorageError, match="nowhere"):
        open_database(location, Schema("test", [STEP_1, STEP_2, ["DELETE FROM nowhere"]]))
    assert database.meta("format") == "test/1"
    assert database.rows("SELECT * FROM things") == [(1, b"\0\xff?%")]


def test_a_later_version_or_another_kind_is_refused(database, location):
    open_database(location, SECOND).close()
    with pytest.raises(InvalidInputError, match="test/2, from a later release"):
        open_database(location, FIRST)
    with pytest.raises(InvalidInputError, match=r"not airlane\.authority-store"):
        open_database(location, authority.SCHEMA)
    assert database.meta("format") == "test/2"


@pytest.mark.parametrize(
    ("schema", "tables"), [(authority.SCHEMA, authority.TABLES), (uss.FLIGHTS, uss.FLIGHT_TABLES)]
)
def test_backups_cover_every_table(tmp_path, schema, tables):
    with closing(open_database(tmp_path / "store.db", schema, create=True)) as database:
        found = database.rows("SELECT name FROM sqlite_master WHERE type = 'table'")
    assert {name for (name,) in found} == set(tables)


def test_a_lost_connection_commits_no_part_of_a_transaction(postgres):
    with closing(open_database(postgres.new_database(), FIRST, create=True)) as database:
        with pytest.raises(StorageError), database.transaction():
            database.rows(ADD, [1, b""])
            with suppress(StorageError):
                database.rows("SELECT pg_terminate_backend(pg_backend_pid())")
            database.rows(ADD, [2, b""])
        assert count(database) == 0


def test_an_error_does_not_show_the_password(postgres):
    url = postgres.new_database().replace("airlane@", "airlane:hunter2@") + "-absent"
    with pytest.raises(StorageError, match="does not exist") as refusal:
        connect(url)
    assert "hunter2" not in str(refusal.value)

"""Backing up a node's private flights. Its replica needs none: any peer can refill it."""

from contextlib import closing
from pathlib import Path

from airlane_node.storage.copying import copy_tables, new_backup
from airlane_node.storage.schema import connect
from airlane_node.uss.schema import FLIGHT_TABLES, FLIGHTS, RESTORED_KEY
from airlane_node.uss.settings import FLIGHTS_FILE, UssSettings


def back_up(settings: UssSettings, path: Path) -> None:
    """The copy has the store's own version, so one can be made before an upgrade is started."""
    with (
        closing(connect(settings.folder / FLIGHTS_FILE)) as source,
        new_backup(path, FLIGHTS.as_in(source)) as copy,
        copy.transaction(),
    ):
        copy_tables(source, copy, filter(copy.has_table, FLIGHT_TABLES))
        copy.set_meta(RESTORED_KEY, "not yet")

"""Backing up a node's private flights. Its replica needs none: any peer can refill it."""

from contextlib import closing
from pathlib import Path

from airlane_node.storage.copying import copy_tables, new_backup
from airlane_node.storage.schema import connect
from airlane_node.uss.schema import FLIGHT_TABLES, FLIGHTS
from airlane_node.uss.settings import FLIGHTS_FILE, UssSettings


def back_up(settings: UssSettings, path: Path) -> None:
    with (
        closing(connect(settings.folder / FLIGHTS_FILE)) as source,
        new_backup(path, FLIGHTS) as copy,
        copy.transaction(),
    ):
        copy_tables(source, copy, FLIGHT_TABLES)

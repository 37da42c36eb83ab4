"""The furthest that a log has reached, kept outside its database to notice a rollback."""

import os
from contextlib import suppress
from pathlib import Path

from airlane_node.storage.stalls import call_storage

_FORMAT = "airlane.high-water/1"


class HighWater:
    """Written after each commit and never flushed, so it may lag the log but cannot lead it."""

    def __init__(self, path: Path | None = None) -> None:
        """With no path, it lasts only as long as the process."""
        self.revision = self.noted_us = 0
        self._file: int | None = None
        if path:
            self._file = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
            with suppress(ValueError):
                found, revision, noted_us = os.pread(self._file, 100, 0).decode().split()
                if found == _FORMAT:
                    self.revision, self.noted_us = int(revision), int(noted_us)

    def note(self, revision: int, now_us: int) -> None:
        if revision != self.revision:
            self.revision, self.noted_us = revision, now_us
            if self._file is not None:
                with suppress(OSError):  # the commit stands whether or not this is written
                    line = f"{_FORMAT} {revision:020} {now_us:020}\n".encode()
                    call_storage("the disk", os.pwrite, self._file, line, 0)

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None

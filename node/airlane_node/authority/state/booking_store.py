"""The bookings table: each booking's latest signed reservation."""

from collections.abc import Callable, Iterable, Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import groupby, islice
from operator import itemgetter

from airlane.v1.common_pb2 import Signed
from airlane.v1.reservation_pb2 import BOOKING_STATE_ENDED, Reservation
from airlane_core.encoding.wire import legs_from, parse
from airlane_core.model.errors import VerificationError
from airlane_core.model.legs import US_PER_S, Leg
from airlane_core.trust.reservation import HOLDING_STATES
from airlane_core.trust.roots import Trust
from airlane_node.authority.state.archive import Archive
from airlane_node.authority.state.outlines import Outlines
from airlane_node.storage.database import Database, Row, StorageError, marks, upsert

_KEPT = "reservation, keep_until_us, first_request, last_request, published"
_SAVE = upsert(
    "bookings", ["uss", "id"], ["revision", "holding", "launch_us", "land_us", *_KEPT.split(", ")]
)
_PAGE_ROWS = 256
# As many as can be changed and signed without keeping an emergency waiting.
_SLICE_ROWS = 64
_SWEEPS = 3
_ASK_AGAIN_US = 86_400 * US_PER_S


@dataclass(frozen=True, slots=True)
class Booking:
    stated: Reservation
    signed: Signed
    # Until its request's window has passed, a late copy of that request must still find it.
    keep_until_us: int = 0
    # Hashes of the request that made it and of the one that last changed it, to know a retry.
    first_request: bytes = b""
    last_request: bytes = b""
    # In a blurred federation, the serialised LaneRecords that stand for it in the log.
    published: bytes = b""

    @property
    def name(self) -> tuple[str, str]:
        """Its USS and id, which is what the store knows it by."""
        return self.stated.uss, self.stated.id

    @property
    def edition(self) -> int:
        return self.stated.edition

    @property
    def legs(self) -> list[Leg]:
        return legs_from(self.stated.legs)

    @property
    def held_legs(self) -> list[Leg]:
        """The legs that it has in the schedule."""
        state = self.stated.state
        return self.legs if state in HOLDING_STATES or state == BOOKING_STATE_ENDED else []

    @property
    def launch_us(self) -> int:
        entries_us = self.stated.legs.entry_us
        return entries_us[0] if entries_us else 0

    @property
    def first_launch_us(self) -> int:
        """The soonest that its aircraft may have left."""
        earlier_us = self.stated.withdrawn_launch_us, self.stated.amendment.launched_us
        return min([self.launch_us, *filter(None, earlier_us)])

    @property
    def land_us(self) -> int:
        exits_us = self.stated.legs.exit_us
        return exits_us[-1] if exits_us else 0


# Whether a reservation, not yet verified, is of interest.
Filter = Callable[[Reservation], bool]


def using(lanes: Set[str]) -> Filter:
    return lambda stated: not lanes.isdisjoint(stated.legs.lane[:])


def _unverified(row: Row) -> Booking:
    signed = parse(Signed, row[0])
    return Booking(parse(Reservation, signed.payload), signed, *row[1:])


class BookingStore:
    def __init__(self, database: Database, trust: Trust) -> None:
        self._database, self._trust = database, trust
        self._unused: set[tuple[str, str]] = set()
        self.outlines, self.archive = Outlines(database), Archive(database)

    @contextmanager
    def expecting(self, names: Iterable[tuple[str, str]]) -> Iterator[None]:
        """Within a transaction, find out at once which of these (USS, id) pairs are new."""
        unused = set(names)
        for uss in {uss for uss, _ in unused}:
            ids = [booking_id for owner, booking_id in unused if owner == uss]
            sql = f"SELECT uss, id FROM bookings WHERE uss = ? AND id IN ({marks(ids)})"
            unused.difference_update(self._database.rows(sql, [uss, *ids]))
        self._unused = unused
        try:
            yield
        finally:
            self._unused = set()

    def save(self, booking: Booking) -> None:
        stated = booking.stated
        self._unused.discard(booking.name)
        self.outlines.note_saved(booking.name, stated.state in HOLDING_STATES, booking.launch_us)
        self._database.rows(
            _SAVE,
            [
                stated.uss,
                stated.id,
                stated.revision,
                int(stated.state in HOLDING_STATES),
                booking.launch_us,
                booking.land_us,
                booking.signed.SerializeToString(),
                max(booking.keep_until_us, booking.land_us),
                booking.first_request,
                booking.last_request,
                booking.published,
            ],
        )

    def get(self, uss: str, booking_id: str) -> Booking | None:
        if (uss, booking_id) in self._unused:
            return None
        rows = self._database.rows(
            f"SELECT {_KEPT} FROM bookings WHERE uss = ? AND id = ?", [uss, booking_id]
        )
        return self._booking(rows[0]) if rows else None

    def holding(self, is_wanted: Filter, start_us: int, end_us: int) -> list[Booking]:
        """The bookings that are in the air at some time in the period, and are wanted."""
        rows = self._database.rows(
            f"SELECT {_KEPT} FROM bookings WHERE holding = 1 AND land_us >= ? AND launch_us <= ?"
            " ORDER BY launch_us",
            [start_us, end_us],
        )
        return self._wanted(is_wanted, rows)

    def skim(self, start_us: int, end_us: int, *, only_holding: bool = False) -> list[Booking]:
        """Those whose legs meet the period. They are not verified, so `get` one to change it."""
        rows = self._database.rows(
            f"SELECT {_KEPT} FROM bookings WHERE holding IN (?, 1) AND land_us >= ?"
            " AND launch_us <= ? ORDER BY launch_us",
            [int(only_holding), start_us, end_us],
        )
        return list(map(_unverified, rows))

    def skim_in_pages(self, start_us: int, end_us: int) -> Iterator[list[Booking]]:
        """Like `skim`, while others are written. It adds those that ended with no legs."""
        names = self._database.rows(
            "SELECT uss, id FROM bookings WHERE holding IN (0, 1) AND land_us >= ?"
            " AND launch_us <= ? UNION SELECT uss, id FROM bookings"
            " WHERE holding = 0 AND land_us = 0 ORDER BY 1, 2",
            [start_us, end_us],
        )
        for uss, own in groupby(names, itemgetter(0)):
            while ids := [booking_id for _, booking_id in islice(own, _PAGE_ROWS)]:
                sql = f"SELECT {_KEPT} FROM bookings WHERE uss = ? AND id IN ({marks(ids)})"
                yield list(map(_unverified, self._database.rows(sql, [uss, *ids])))

    def has(self, uss: str, booking_id: str) -> bool:
        sql = "SELECT 1 FROM bookings WHERE uss = ? AND id = ?"
        return bool(self._database.rows(sql, [uss, booking_id]))

    def some_holding(
        self, is_wanted: Filter, start_us: int, end_us: int
    ) -> tuple[list[Booking], int | None]:
        """The first few of `holding` to land, and the `start_us` that gives the rest, if any."""
        where = "FROM bookings WHERE holding = 1 AND land_us >= ? AND launch_us <= ?"
        last_us = self._database.value(
            f"SELECT land_us {where} ORDER BY land_us LIMIT 1 OFFSET ?",
            [start_us, end_us, _SLICE_ROWS],
        )
        if last_us is None:
            return self.holding(is_wanted, start_us, end_us), None
        rows = self._database.rows(
            f"SELECT {_KEPT} {where} AND land_us <= ? ORDER BY land_us", [start_us, end_us, last_us]
        )
        return self._wanted(is_wanted, rows), last_us + 1

    def _wanted(self, is_wanted: Filter, rows: list[Row]) -> list[Booking]:
        return [
            self._booking(row)
            for row in rows
            if is_wanted(parse(Reservation, parse(Signed, row[0]).payload))
        ]

    def all(self) -> Iterator[Booking]:
        last = "", ""
        while rows := self._database.rows(
            f"SELECT {_KEPT} FROM bookings WHERE (uss, id) > (?, ?) ORDER BY uss, id LIMIT ?",
            [*last, _PAGE_ROWS],
        ):
            for booking in map(self._booking, rows):
                last = booking.name
                yield booking

    def skim_since(self, revision: int) -> list[Booking]:
        rows = self._database.rows(
            f"SELECT {_KEPT} FROM bookings WHERE revision > ? ORDER BY revision", [revision]
        )
        return list(map(_unverified, rows))

    def changed(self, uss: str, after: int, until: int) -> tuple[list[Signed], int]:
        """A page of whole revisions, and the revision to go on after."""
        where = "FROM bookings WHERE uss = ? AND revision > ? AND revision <= ? ORDER BY revision"
        last = self._database.value(
            f"SELECT revision {where} LIMIT 1 OFFSET ?", [uss, after, until, _PAGE_ROWS]
        )
        rows = self._database.rows(f"SELECT reservation {where}", [uss, after, last or until])
        return [parse(Signed, data) for (data,) in rows], last or until

    def pages(self, revision_now: Callable[[], int]) -> Iterator[list[Signed]]:
        """Every booking, while others are written. The last of each all stood at one moment.

        Each sweep takes up what changed during the one before, and one query the little left.
        """
        after = 0
        for _ in range(_SWEEPS):
            until = revision_now()
            for uss in self._holders():
                reached = after
                while reached < until:
                    page, reached = self.changed(uss, reached, until)
                    yield page
            after = until
        holders = self._holders()
        where = f"uss IN ({marks(holders)}) AND revision > ?"
        sql = f"SELECT reservation FROM bookings WHERE {where}"
        rows = self._database.rows(sql, [*holders, after]) if holders else []
        for at in range(0, len(rows), _PAGE_ROWS):
            yield [parse(Signed, data) for (data,) in rows[at : at + _PAGE_ROWS]]

    def _holders(self) -> list[str]:
        """The USSs that have bookings, with one step of the index for each."""
        found = [""]
        sql = "SELECT min(uss) FROM bookings WHERE uss > ?"
        while uss := self._database.value(sql, found[-1:]):
            found.append(uss)
        return found[1:]

    def count_held(self, uss: str, now_us: int) -> int:
        count: int = self._database.value(
            "SELECT count(*) FROM bookings WHERE holding = 1 AND land_us >= ? AND uss = ?",
            [now_us, uss],
        )
        return count

    def forget_some_before(self, time_us: int, is_kept: Callable[[Booking], bool]) -> bool:
        """Whether there may be more."""
        due = "FROM bookings WHERE holding IN (0, 1) AND land_us < ? AND keep_until_us < ?"
        rows = self._database.rows(f"SELECT {_KEPT} {due} LIMIT ?", [time_us, time_us, _PAGE_ROWS])
        for booking in map(_unverified, rows):
            if is_kept(booking):
                self.save(replace(booking, keep_until_us=time_us + _ASK_AGAIN_US))
            else:
                self.archive.keep_flight(booking.stated, booking.signed)
                self._database.rows("DELETE FROM bookings WHERE uss = ? AND id = ?", booking.name)
                self.outlines.note_saved(booking.name, False, 0)
        return len(rows) == _PAGE_ROWS

    def _booking(self, row: Row) -> Booking:
        """Verified, so that a damaged row is never signed anew."""
        try:
            signed = parse(Signed, row[0])
            return Booking(self._trust.open(signed, Reservation), signed, *row[1:])
        except VerificationError as error:
            raise StorageError(
                f"the database {self._database.name} is damaged ({error}); restore a backup"
            ) from error

"""What a node has found wrong in others' words, kept until a person has seen it."""

import hashlib
import logging
from collections.abc import Callable

from airlane.v1.flight_pb2 import Alarm
from airlane.v1.log_pb2 import Evidence
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import NotFoundError, RefusedError
from airlane_node.storage.database import Database, upsert

# Of each kind, so that a flood of one cannot hide the other or fill the disk.
_MAX_OPEN = 32
_log = logging.getLogger(__name__)


class Alarms:
    def __init__(
        self, database: Database, clock: Callable[[], int], notify: Callable[[], None]
    ) -> None:
        self._database, self._clock, self._notify = database, clock, notify
        alarms = (parse(Alarm, data) for (data,) in database.rows("SELECT alarm FROM alarms"))
        self.all = {alarm.id: alarm for alarm in sorted(alarms, key=lambda it: it.raised_us)}

    @property
    def open(self) -> list[Alarm]:
        return [alarm for alarm in self.all.values() if not alarm.acknowledged]

    def sound(
        self,
        message: str,
        evidence: Evidence | None = None,
        subject: str = "",
        happened_us: int | None = None,
    ) -> None:
        """One alarm a subject, however often it recurs; the message is the default subject."""
        alarm = Alarm(
            id=hashlib.sha256((subject or message).encode()).hexdigest()[:12],
            raised_us=self._clock(),
            message=message,
            has_evidence=evidence is not None,
        )
        alike = sum(it.has_evidence == alarm.has_evidence for it in self.open)
        known = self.all.get(alarm.id)
        # A fault that goes on is raised again after it is acknowledged; one in the past is not.
        if known and not (subject and known.acknowledged):
            return
        if alike >= _MAX_OPEN or (known and (happened_us or alarm.raised_us) < known.raised_us):
            return
        _log.error("alarm %s: %s", alarm.id, message)
        self.all[alarm.id] = alarm
        self._notify()
        self._database.rows(
            upsert("alarms", ["id"], ["alarm", "evidence"]),
            [alarm.id, alarm.SerializeToString(), evidence and evidence.SerializeToString()],
        )

    def _get(self, alarm_id: str) -> Alarm:
        if alarm_id not in self.all:
            raise NotFoundError(f"there is no alarm {alarm_id!r:.60}")
        return self.all[alarm_id]

    def acknowledge(self, alarm_id: str) -> None:
        alarm = self._get(alarm_id)
        alarm.acknowledged = True
        self._database.rows(
            "UPDATE alarms SET alarm = ? WHERE id = ?", [alarm.SerializeToString(), alarm_id]
        )

    def evidence(self, alarm_id: str) -> Evidence:
        if not self._get(alarm_id).has_evidence:
            raise NotFoundError(f"alarm {alarm_id} has no evidence; it proves nothing to others")
        query = "SELECT evidence FROM alarms WHERE id = ?"
        return parse(Evidence, self._database.value(query, [alarm_id]) or b"")

    @property
    def proven(self) -> Alarm | None:
        return next((alarm for alarm in self.open if alarm.has_evidence), None)

    def require_none_proven(self) -> None:
        if alarm := self.proven:
            raise RefusedError(
                f"this node books nothing until alarm {alarm.id} is acknowledged: {alarm.message}"
            )

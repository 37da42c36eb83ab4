"""Sound requests, spoilt field by field, against running servers.

No value here is a host:port, so no node is ever told to connect to anything.
"""

import math
import os
import random
import time
from collections import Counter
from contextlib import suppress

import pytest
from google.protobuf.descriptor import FieldDescriptor as Field
from google.protobuf.message_factory import GetMessageClass

from airlane_core.model.errors import AirlaneError, RefusedError, StaleVersionError
from airlane_core.trust.member_signing import sign_as_member
from airlane_core.trust.roots import hash_of
from airlane_node.disclosure import Privacy
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from support.callers import METHODS, connect, issue, outcome
from support.federation import Federation, S, eventually

ROUNDS = int(os.environ.get("AIRLANE_FUZZ_ROUNDS", "25"))
TEXTS = ["", " ", "\0", "s1", "uss-1", "1", "-1", "9" * 30, "1e999,nan", "0,0", "'; --", "%s{}\n"]
TEXTS += ["\u202e\U0001f681" * 600, "x" * 20_000, "²", "91,181"]
INTEGERS = [0, 1, -1, 2, 7, 2**31 - 1, -(2**31)]
LONGS = [*INTEGERS, 2**63 - 1, -(2**63), 2**53, 2**62]
DOUBLES = [0.0, -0.0, 1.0, -1.0, 15.0, 5e-324, 1e-9, 1e6, 1e200, -1.7e308]
DOUBLES += [math.nan, math.inf, -math.inf]
IN_THE_AIR = ("Divert", "ReportRisk", "End", "StreamTelemetry", "Amend", "Land", "ReleaseOldPath")
REFUSALS = {"INVALID_ARGUMENT", "NOT_FOUND", "FAILED_PRECONDITION", "ABORTED", "ALREADY_EXISTS"}
REFUSALS |= {"PERMISSION_DENIED", "RESOURCE_EXHAUSTED", "OUT_OF_RANGE", "DATA_LOSS"}


def odd_value(chance, field, old):
    if field.type == Field.TYPE_STRING:
        return chance.choice(TEXTS)
    if field.type == Field.TYPE_BYTES:
        return chance.choice([b"", old[:-1], chance.randbytes(chance.choice([1, 32, 64, 999]))])
    if field.type == Field.TYPE_BOOL:
        return not old
    if field.type == Field.TYPE_DOUBLE:
        return chance.choice(DOUBLES)
    if field.type == Field.TYPE_INT64:
        return chance.choice([*LONGS, old // 1_000, max(old, 1) - 1])
    return chance.choice([*INTEGERS, 3, 4, 5, 6])


def spoil(chance, message):
    """Change, add or clear one field, at any depth."""
    if not message.DESCRIPTOR.fields:
        return
    filled = [field for field, _ in message.ListFields() if field.message_type]
    field = chance.choice([*message.DESCRIPTOR.fields, *filled * 3])
    value, roll = getattr(message, field.name), chance.random()
    if roll < 0.08:
        message.ClearField(field.name)
    elif not field.is_repeated and field.message_type:
        spoil(chance, value)
    elif not field.is_repeated:
        setattr(message, field.name, odd_value(chance, field, value))
    elif value and roll < 0.2:
        value.extend(list(value)[:4] * chance.choice([1, 20]))
    elif field.message_type:
        spoil(chance, chance.choice(value) if value else value.add())
    elif value:
        value[chance.randrange(len(value))] = odd_value(chance, field, value[0])
    else:
        value.append(odd_value(chance, field, 0 if field.type == Field.TYPE_INT64 else b""))


def sound_fields(federation, flight, chance):
    """Values, by field name, that take a request past the first checks."""
    now_us = federation.now()
    window = {"start_us": now_us + 600 * S, "end_us": now_us + 3_000 * S}
    lanes, speeds = [it.lane for it in flight.legs], [it.speed_mps for it in flight.legs]
    plan = {"lanes": lanes, "speeds_mps": speeds}
    slot = {"id": chance.randbytes(8).hex(), "plans": [plan], "window": window}
    trip = {"from_site": "s1", "to_site": "s9", "window": window, "speed_mps": 15}
    if chance.random() < 0.3:
        trip = {**trip, "speed_mps": None, "airspeed": {"min_mps": 10, "max_mps": 20}, "wind": {}}
    elif chance.random() < 0.4:
        trip = {**trip, "to_site": "", "stops": [{"place": "s9", "stay_s": 60}], "battery": {}}
    version = flight.reservation.version
    corners = [{"east_m": east, "north_m": north} for east, north in [(0, 0), (99, 0), (0, 99)]]
    head = federation.call(federation.authority.authority.head)
    offer = {"uss": "uss-1", "plan": plan, "window": window, "expires_us": now_us + 30 * S}
    return {
        "id": flight.id,
        "version": flight.version,
        "state": chance.randint(3, 6),
        "trip": trip,
        "trips": [trip],
        "aircraft": {"name": "kite", "site": "s1", "range_m": 9_000, "battery": {}, "limits": {}},
        "timetable": {
            "name": "post",
            "trip": trip,
            "time_zone": "UTC",
            "weekdays": [3],
            "every_s": 900,
        },
        "name": chance.choice(["kite", "post"]),
        "points_m": [0, 0, 10],
        "slot": slot,
        "slots": [slot],
        "plan": plan,
        "window": window,
        "period": window,
        "time_us": now_us,
        "vicinity": {"radius_m": 500},
        "with_paths": True,
        "lane": lanes[0],
        "head": head,
        "uss": "uss-2",
        "serial": "ab",
        "polygons": [{"plane_corners": corners}],
        "booking": {"id": flight.id, "version": version},
        "diversions": [{"keep_legs": 3, "plan": {"lanes": lanes[3:], "speeds_mps": speeds[3:]}}],
        "options": [
            {
                "kind": "AMENDMENT_KIND_LAND_AT_SITE",
                "leave_us": flight.legs[3].entry_us,
                "plan": {"lanes": lanes[3:], "speeds_mps": speeds[3:]},
            }
        ],
        "change": {"remove_sites": ["s5"]},
        "offer": offer,
        "consent": {
            "offer_hash": hash_of(head),
            "expires_us": now_us + 30 * S,
            "moves": [{"id": flight.id, "version": version, "window": window}],
        },
    }


def replacement(federation, old, *, airborne=False):
    """Another flight about to launch, whatever became of the old one."""
    client = federation.clients[0]
    if old:
        with suppress(AirlaneError):
            client.flight(old.id, confirm=True)
            client.cancel(old.id)
        with suppress(AirlaneError):
            client.set_state(old.id, "ended")

    def attempt():
        for block in federation.admin.status().blocks:
            with suppress(AirlaneError):
                federation.admin.reopen(block.id)
        try:
            flight = client.reserve(federation.trip(in_s=5, span_s=100))
            return client.set_state(flight.id, "activated") if airborne else flight
        except (RefusedError, StaleVersionError):  # earlier rounds have filled the sky
            federation.advance_to(federation.now() + 600 * S)

    return eventually(attempt)


def fuzz(federation, channel, name):
    """Yield each request with its status and text."""
    chance, verb, flight, fields = random.Random(name), name.split(".")[1], None, None
    takes = set(METHODS[name].input_type.fields_by_name)
    for _ in range(ROUNDS if takes else 2):
        if not flight or (not fields and takes & {"id", "booking"}):
            flight = replacement(federation, flight, airborne=verb in IN_THE_AIR)
        fields = fields or sound_fields(federation, flight, chance)
        request = spoilt_request(federation, name, chance, fields)
        code, text = outcome(channel, name, request)
        yield request, code, text
        if code == "OK" and not verb.startswith(("Get", "List", "Watch")):
            fields = None
    replacement(federation, flight)  # bookings still work


def spoilt_request(federation, name, chance, fields):
    kind = METHODS[name].input_type
    values = {key: it for key, it in fields.items() if key in kind.fields_by_name}
    if name == "HistoryService.ListHistory":  # its `aircraft` is only a name
        del values["aircraft"]
    for key, inner in [("offer", "TradeOffer"), ("consent", "TradeConsent")]:
        if key in values:  # spoilt before it is signed, so that it gets past the signature
            statement = GetMessageClass(kind.file.pool.FindMessageTypeByName(f"airlane.v1.{inner}"))
            spoil(chance, statement := statement(**values[key]))
            own = Credentials(federation.box.nodes[0].config.parent, Role.USS)
            signed = sign_as_member(statement, own.key, own.trust.authority_id)
            values[key] = signed if kind.fields_by_name[key].message_type else signed.payload
    if "slots" in values and chance.random() < 0.7:
        del values["offer"]
    request = GetMessageClass(kind)(**values)
    for _ in range(chance.choice([0, 1, 1, 1, 2, 3])):
        spoil(chance, request)
    return request if chance.random() < 0.95 else chance.randbytes(chance.randint(1, 40))


@pytest.mark.parametrize(
    ("service", "server", "role", "privacy"),
    [
        ("AuthorityService", "authority", "uss", Privacy.OPEN),
        ("AdminService", "authority", "admin", Privacy.OPEN),
        ("FlightService", "uss-1", "client", Privacy.OPEN),
        ("HistoryService", "uss-1", "client", Privacy.OPEN),
        ("RegulatorService", "authority", "regulator", Privacy.PRIVATE),
        ("PeerService", "uss-2", "uss", Privacy.OPEN),
        ("Health", "authority", "uss", Privacy.OPEN),
        ("ServerReflection", "authority", "uss", Privacy.OPEN),
    ],
)
def test_a_bad_request_gets_a_proper_refusal(tmp_path, caplog, service, server, role, privacy):
    seen, wrong = Counter(), {}
    with (
        Federation(tmp_path, privacy=privacy) as federation,
        connect(issue(federation, server, role, "uss-1")) as channel,
    ):
        for name in [it for it in METHODS if it.startswith(f"{service}.")]:
            for request, code, text in fuzz(federation, channel, name):
                seen[code] += 1
                # A member that claims to be ahead of the authority is told to wait.
                if code not in {"OK", *REFUSALS} and "behind this member's" not in text:
                    wrong[name, code, text] = repr(request)[-600:]
        assert not wrong
        assert 0 < seen["OK"] < seen.total()
        assert "was not committed" not in caplog.text
        assert not federation.clients[1].status().alarms
        assert not federation.clients[1].audit().faults


def test_a_bad_report_of_traffic_gets_a_proper_refusal(tmp_path, caplog):
    chance, seen, now = random.Random(1), Counter(), time.time_ns() // 1_000
    place, period = {"east_m": 200, "north_m": 200}, {"start_us": now, "end_us": now + 600 * S}
    target = {
        "id": "abc123",
        "time_us": now,
        "metres": place,
        "velocity_mps": [9, 0, 0],
        "up_m": 50,
    }
    volume = {"outline": {"plane_corners": [place], "radius_m": 50}, "upper_m": 90, **period}
    sound = {
        "ReportTargets": ("feed", {"targets": [target]}),
        "ReportVolumes": ("feed", {"id": "a", "volumes": [volume]}),
        "CloseCircle": ("emergency", {"metres": place, "radius_m": 50, "period": period}),
    }
    with Federation(tmp_path, operators=1) as federation:
        federation.admin.allow_traffic("tower")
        for verb, (role, fields) in sound.items():
            with connect(issue(federation, "authority", role, "tower")) as channel:
                for _ in range(2 * ROUNDS):
                    request = spoilt_request(
                        federation, name := f"TrafficService.{verb}", chance, fields
                    )
                    seen[code := outcome(channel, name, request)[0]] += 1
                    assert code in {"OK", *REFUSALS}, request
                    for block in federation.admin.status().blocks:
                        federation.admin.reopen(block.id)
        assert 0 < seen["OK"] < seen.total()
        assert "was not committed" not in caplog.text
        assert not federation.clients[0].audit().faults

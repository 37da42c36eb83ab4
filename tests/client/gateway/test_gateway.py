"""The gateway as a process, in front of real servers."""

import base64
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from airlane.v1.flight_service_pb2 import GetFlightResponse
from airlane_client import InvalidInputError, VerificationError
from airlane_client.gateway import messages
from airlane_client.gateway.operations import HTTP_STATUSES
from airlane_client.gateway.server import MAX_OPEN_REQUESTS
from airlane_core.model.errors import AirlaneError
from support.callers import issue
from support.commands import run
from support.federation import Federation, S, eventually
from support.gateway import events_of, gateway, order
from support.shared import ROOT

RESERVE, WATCH = "FlightService/Reserve", "FlightService/WatchFlights"


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("gateway"), operators=1) as federation:
        yield federation


@pytest.fixture(scope="module")
def http(fed):
    with gateway(fed.box.profiles[0]) as running:
        yield running


def book(http, start_us, **options):
    return http.ok(RESERVE, order(start_us), **options)["flights"][0]


def named(flight, **more):
    return {"id": flight["id"], "version": flight["version"], **more}


def test_a_booking_comes_with_what_the_authority_signed(fed, http):
    booked = book(http, fed.now() + 600 * S)
    flight = fed.clients[0].flight(booked["id"])
    legs = booked["reservation"]["statement"]["legs"]
    assert legs["entry_us"] == [it.entry_us for it in flight.legs]
    assert http.ok("FlightService/GetFlight", query={"id": flight.id})["flight"] == booked

    forged = GetFlightResponse()
    forged.flight.reservation.ParseFromString(flight.reservation.signed)
    assert forged.flight.reservation.payload == base64.b64decode(booked["reservation"]["payload"])
    forged.flight.reservation.payload += b"\x08\x01"
    with pytest.raises(VerificationError):
        messages.to_json(forged, fed.clients[0].profile.trust)


@pytest.mark.parametrize("given", ["", "Bearer", "Bearer wrong", "Basic {}", "Bearer {}é"])
def test_nothing_but_the_document_is_served_without_the_token(http, given):
    headers = {"Authorization": given.format(http.token)}
    for path in ("FlightService/ListFlights", "/nowhere"):
        assert http.refusal(path, headers=headers)[:2] == (401, "UNAUTHENTICATED")
    assert f"/v1/{RESERVE}" in http.ok("/openapi.json", headers=headers)["paths"]


def test_errors_are_the_nodes_own(fed, http):
    start_us = fed.now() + 3_600 * S
    with pytest.raises(InvalidInputError) as over_grpc:
        fed.clients[0].reserve(fed.trip(speed_mps=-1))
    assert http.refusal(RESERVE, order(start_us, speed_mps=-1))[::2] == (400, str(over_grpc.value))
    assert http.refusal("FlightService/GetFlight", query={"id": "none"})[:2] == (404, "NOT_FOUND")
    flight = http.ok(RESERVE, order(start_us, 0))["flights"][0]
    assert http.refusal(RESERVE, order(start_us, 0))[:2] == (422, "FAILED_PRECONDITION")
    assert http.refusal("FlightService/Cancel", named(flight, version=9))[:2] == (409, "ABORTED")


def test_every_status_has_a_code_that_the_manual_gives():
    def statuses(kind):
        return {kind.status}.union(*map(statuses, kind.__subclasses__()))

    assert statuses(AirlaneError) <= HTTP_STATUSES.keys()
    page = (ROOT / "docs/reference/gateway.md").read_text()
    assert [it for it, (code, _) in HTTP_STATUSES.items() if f"{code} | `{it}`" not in page] == []


@pytest.mark.parametrize(
    ("body", "code", "cause"),
    [
        (b"{", 400, "not JSON"),
        (b"\xff\xfe\xff", 400, "not JSON"),
        (b"[" * 100_000, 400, "not JSON"),
        ([], 400, "must be a JSON object"),
        ({"trip": []}, 400, "no field 'trip'; it has trips, idempotency_key"),
        ({"trips": [{"stops": [{"place": {}}]}]}, 400, "place must be a plain value"),
        ({"trips": [{"policy": "soon"}]}, 400, "one of POLICY_"),
        ({"trips": [{"desired_us": "2027-01-02"}]}, 400, "a number of microseconds"),
        ({"trips": [{"speed_mps": "fast"}]}, 400, "speed_mps"),
        ({"trips": [{"window": {"start_us": 2**63}}]}, 400, "start_us"),
        (None, 405, "takes POST"),
    ],
    ids=lambda it: str(it)[:20],
)
def test_a_bad_request_is_refused_with_its_cause(http, body, code, cause):
    found, _, message = http.refusal(RESERVE, body)
    assert found == code and cause in message


def test_a_large_body_is_refused_before_it_is_read(http):
    refusal = http.refusal(RESERVE, b"", headers={"Content-Length": str(4 * 2**20 + 1)})
    assert refusal[0] == 429 and "4,194,304 bytes" in refusal[2]


def test_open_requests_are_limited(fed, http):
    with ExitStack() as stack:
        for _ in range(MAX_OPEN_REQUESTS):  # each waits for a body that never comes
            stack.enter_context(http.begin(RESERVE))
        eventually(lambda: http.ask("FlightService/GetStatus")[0] == 429)
    eventually(lambda: http.ask("FlightService/GetStatus")[0] == 200)


def test_a_key_books_once_even_through_another_gateway(fed, http):
    start_us = fed.now() + 7_200 * S
    with ThreadPoolExecutor() as pool:
        ids = {*pool.map(lambda _: book(http, start_us, key="order 1")["id"], range(4))}
    with gateway(fed.box.profiles[0]) as other:
        assert ids == {book(other, start_us, key='"order 1"')["id"]}
    assert http.refusal(RESERVE, order(start_us + S), key="order 1")[:2] == (409, "ALREADY_EXISTS")
    assert http.refusal(RESERVE, order(start_us), key="k" * 201)[0] == 400


def test_a_write_with_no_key_of_its_own_is_answered_again(fed, http):
    flight = book(http, start_us := fed.now() + 9_000 * S)
    later = {"window": {"start_us": start_us + 900 * S, "end_us": start_us + 999 * S}}
    move = "FlightService/Reschedule", named(flight, **later)
    assert http.ok(*move, key="move") == http.ok(*move, key="move")
    assert http.refusal("FlightService/Cancel", named(flight), key="move")[1] == "ALREADY_EXISTS"


def test_a_clearance_never_comes_from_memory(fed, http):
    flight = book(http, fed.now() + 100 * S)
    clear = "FlightService/SetState", named(flight, state="FLIGHT_STATE_ACTIVATED")
    assert http.ok(*clear, key="go")["flight"]["state"] == "FLIGHT_STATE_ACTIVATED"
    position = {"id": flight["id"], "time_us": fed.now(), "east_m": 0, "north_m": 0, "up_m": 0}
    answers = http.ok("FlightService/StreamTelemetry", [position, position | {"id": "none"}])
    assert [(it["id"], bool(it["error"])) for it in answers] == [
        (flight["id"], False),
        ("none", True),
    ]
    fed.clients[0].set_state(flight["id"], "ended")
    assert http.refusal(*clear, key="go")[0] in (409, 422)


def test_a_stream_resumes_after_its_last_event_and_says_when_it_fails(fed, http):
    with http.open(WATCH) as response:
        assert response.headers["Content-Type"] == "text/event-stream"
        events = events_of(response)
        assert next(events)["data"]["flights"] == []
        first = book(http, fed.now() + 20_000 * S)
        last = next(it for it in events if first in it["data"]["flights"])
    missed = book(http, fed.now() + 21_000 * S)
    with http.open(WATCH, headers={"Last-Event-ID": last["id"]}) as response:
        events = events_of(response)
        assert next(events)["data"]["flights"] == [missed]
        fed.stop_node(0)
        try:
            assert [*events][-1]["data"]["error"]["status"] == "UNAVAILABLE"
            assert http.refusal(WATCH)[0] == 503
        finally:
            fed.start_node(0)
    eventually(lambda: http.ask("FlightService/GetStatus")[0] == 200)
    assert http.refusal(WATCH, headers={"Last-Event-ID": "soon"})[0] == 400


def test_a_read_only_profile_stays_so_and_tls_lets_the_gateway_serve(fed, tmp_path):
    issue(fed, "uss-1", "client", "uss-1", is_read_only=True).save(
        path := tmp_path / "profile.json"
    )
    pem, key = tmp_path / "cert.pem", tmp_path / "key.pem"
    making = "openssl req -x509 -newkey ed25519 -nodes -subj /CN=localhost -addext"
    command = [*making.split(), "subjectAltName=IP:127.0.0.1", "-out", pem, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    trusting = ssl.create_default_context(cafile=pem)
    with gateway(path, "--tls-cert", pem, "--tls-key", key, tls=trusting) as http:
        assert http.url.startswith("https://") and http.ok("FlightService/ListSites")["sites"]
        assert http.refusal(RESERVE, order(fed.now() + 600 * S))[:2] == (403, "PERMISSION_DENIED")


def test_it_refuses_to_start_where_the_token_would_be_weak(fed, tmp_path):
    (short := tmp_path / "token").write_text("hunter2\n")
    for options, cause in [
        (("--listen", "0.0.0.0:0"), "give --tls-cert"),
        (("--token-file", short), "16 or more"),
        (("--tls-cert", short, "--tls-key", short), "not a PEM certificate"),
    ]:
        refused = run("airlane", "--profile", fed.box.profiles[0], "gateway", *options, code=2)
        assert cause in refused.stderr


def test_an_administrator_gets_the_authoritys_calls_and_no_others(fed):
    with gateway(fed.box.admin_profile) as http:
        paths = http.ok("/openapi.json")["paths"]
        assert f"/v1/{RESERVE}" not in paths and http.refusal(RESERVE, {})[0] == 404
        draft = {"starts_us": fed.now() + 40 * 86_400 * S, "privacy": "PRIVACY_PRIVATE"}
        charter = http.ok("EditionService/PublishEdition", {"draft": draft})["charter"]
        assert charter["statement"]["starts_us"] == draft["starts_us"]
        http.ok("EditionService/WithdrawEdition", {"edition": charter["statement"]["edition"]})

"""Every RPC against every kind of certificate."""

from dataclasses import replace

import grpc
import pytest
from google.protobuf.descriptor_pb2 import FileDescriptorProto
from grpc_health.v1.health_pb2 import HealthCheckRequest, HealthCheckResponse
from grpc_reflection.v1alpha.reflection_pb2 import ServerReflectionRequest, ServerReflectionResponse

from airlane.v1.peer_pb2 import AskToYieldRequest
from airlane.v1.pieces_pb2 import CallEachRequest, CallRequest
from airlane.v1.trade_pb2 import TradeOffer
from airlane_client import Client
from airlane_core.model.errors import InvalidInputError, NotAllowedError, UnavailableError
from airlane_core.rpc.channels import channel_arguments
from airlane_node.federation.certificates import CertificateAuthority
from airlane_node.transport.settings import set_setting
from support.callers import METHODS, connect, identity, issue, outcome, start, status
from support.federation import Federation, eventually

CALLERS = {
    "authority": ("authority", "authority"),
    "admin": ("admin", "admin"),
    "uss": ("uss", "uss-2"),
    "client": ("client", "uss-1"),
    "rival's client": ("client", "uss-2"),
    "feed": ("feed", "tower"),
    "emergency": ("emergency", "fire"),
    "regulator": ("regulator", "inspector"),
}
OWN = set(CALLERS) - {"rival's client"}
# The first caller of each row also gets the bad certificates, so only their flaw can refuse them.
ADMITTED = {
    ("authority", "AuthorityService"): ["uss"],
    ("authority", "AdminService"): ["admin"],
    ("authority", "EditionService"): ["admin"],
    ("authority", "RegulatorService"): ["regulator"],
    ("authority", "TrafficService"): ["emergency"],
    ("authority", "PieceService"): list(CALLERS),
    ("authority", "Health"): list(CALLERS),
    ("authority", "ServerReflection"): list(CALLERS),
    ("authority", "TrustService"): list(CALLERS),
    ("uss-1", "TrustService"): sorted(OWN),
    ("uss-1", "FlightService"): ["client"],
    ("uss-1", "HistoryService"): ["client"],
    ("uss-1", "PeerService"): ["uss"],
    ("uss-1", "PieceService"): sorted(OWN),
    ("uss-1", "Health"): sorted(OWN),
    ("uss-1", "ServerReflection"): sorted(OWN),
}
# These calls admit other callers than the rest of their services do.
OTHERWISE = {
    "HistoryService.GetTracking": ["regulator"],
    **{
        f"AdminService.{it}": ["admin", "regulator"]
        for it in ("GetNetwork", "GetStreets", "ReadReservations", "ReadLog")
    },
}
# These admit the feeds and members that an administrator has allowed, and here none is.
REPORTS = {"TrafficService.ReportTargets", "TrafficService.ReportVolumes"}
CARRIED = {"AuthorityService", "AdminService", "FlightService", "PeerService"}
CARRIED |= {"EditionService", "HistoryService", "RegulatorService"}
READS = {
    *("ListHistory", "PackIncident", "ListLookups"),
    *("Quote", "CheckStops", "ListAircraft", "ListTimetables"),
    *("GetWindows", "GetFlight", "ListFlights", "WatchFlights", "GetTrack", "ListSites"),
    *("GetNetwork", "GetLaneMetrics", "ListProposals", "GetStatus", "GetEvidence", "ReadLog"),
    *(
        "GetStreets",
        "ListPositions",
        "GetLaneLoad",
        "GetLaunchDelays",
        "GetClosureEffect",
        "GetEditionEffect",
        "ReadReservations",
    ),
}
WHOLE_USS = {
    "SetSite",
    "RemoveSite",
    "ProposeChange",
    "ListProposals",
    "GetEvidence",
    "AcknowledgeAlarm",
    "ListLookups",
}
# Each limited certificate: its role, its limits, and which calls of its role's service it keeps.
LIMITED = {
    "read-only admin": ("admin", {"is_read_only": True}, lambda it: it in READS),
    "read-only client": ("client", {"is_read_only": True}, lambda it: it in READS),
    "operator": ("client", {"operator": "Ærø Post"}, lambda it: it not in WHOLE_USS),
    "read-only operator": (
        "client",
        {"operator": "Ærø Post", "is_read_only": True},
        lambda it: it in READS - WHOLE_USS,
    ),
}
# Elsewhere an empty request will do; an offer must name its sender.
REQUESTS = {
    "PeerService.AskToYield": AskToYieldRequest(offer=TradeOffer(uss="uss-2").SerializeToString())
}
ANSWERS = {"OK", "INVALID_ARGUMENT", "NOT_FOUND", "FAILED_PRECONDITION", "DATA_LOSS"}


def without_certificate(profile):
    target, _, options = channel_arguments(profile)
    roots = grpc.ssl_channel_credentials(profile.trust.ca_certificate_pem.encode())
    return grpc.secure_channel(target, roots, options)


def expected_for(caller, server, name):
    admitted = OTHERWISE.get(name) or ADMITTED[server, name.partition(".")[0]]
    return ANSWERS if caller in admitted else {"PERMISSION_DENIED"}


def channels_for(federation, server, admitted):
    """Each caller's name, its channel and, if its certificate is bad, what it must get."""
    for name, who in CALLERS.items():
        yield name, connect(issue(federation, server, *who)), None
    who = CALLERS[admitted[0]]
    revoked = issue(federation, server, *who)
    federation.admin.revoke_certificate(identity(revoked).serial)
    federation.sync()
    yield "revoked", connect(revoked), {"PERMISSION_DENIED"}
    # A namesake of our own CA, so that only its signature gives it away.
    foreign = CertificateAuthority.create(revoked.trust.authority_id)
    yield "foreign", connect(issue(federation, server, *who, ca=foreign)), {"UNAVAILABLE"}
    yield "expired", connect(issue(federation, server, *who, life_s=-60)), {"UNAVAILABLE"}
    yield "no certificate", without_certificate(revoked), {"UNAVAILABLE"}
    target, _, options = channel_arguments(revoked)
    yield "no TLS", grpc.insecure_channel(target, options), {"UNAVAILABLE"}


@pytest.mark.parametrize(("server", "service"), ADMITTED)
def test_every_rpc_with_every_certificate(federation, server, service):
    names = [name for name in METHODS if name.startswith(f"{service}.") and name not in REPORTS]
    assert names
    wrong = []
    for caller, channel, refusal in channels_for(federation, server, ADMITTED[server, service]):
        with channel:
            for name in names:
                expected = refusal or expected_for(caller, server, name)
                if (found := outcome(channel, name, REQUESTS.get(name, b"")))[0] not in expected:
                    wrong.append((caller, name, found))
    assert not wrong


@pytest.mark.parametrize(("server", "service"), [it for it in ADMITTED if it[1] in CARRIED])
def test_a_call_in_pieces_needs_the_same_certificate(federation, server, service):
    wrong = []
    for caller, who in CALLERS.items():
        with connect(issue(federation, server, *who)) as channel:
            for name, method in METHODS.items():
                if name.startswith(f"{service}.") and not method.client_streaming:
                    expected = expected_for(caller, server, name)
                    data = REQUESTS[name].SerializeToString() if name in REQUESTS else b""
                    piece = CallRequest(method=method.full_name, piece=data, is_last=True)
                    if (found := outcome(channel, "PieceService.Call", piece))[0] not in expected:
                        wrong.append((caller, name, found))
    assert not wrong


@pytest.mark.parametrize("caller", LIMITED)
def test_every_rpc_with_every_limited_certificate(federation, caller):
    (role, limits, keeps), wrong = LIMITED[caller], []
    for (server, service), admitted in ADMITTED.items():
        with connect(issue(federation, server, *CALLERS[role], **limits)) as channel:
            for name, method in METHODS.items():
                if method.containing_service.name != service:
                    continue
                found = [outcome(channel, name)]
                if service in CARRIED and not method.client_streaming:
                    piece = CallRequest(method=method.full_name, is_last=True)
                    found.append(outcome(channel, "PieceService.Call", piece))
                if name == "FlightService.Reserve" and role in admitted:
                    several = CallEachRequest(method=method.full_name, requests=[b""])
                    (answer,) = next(start(channel, "PieceService.CallEach", several)).outcomes
                    found.append((answer.status, answer.message))
                may = role in OTHERWISE.get(name, admitted)
                may = may and (service not in CARRIED or keeps(method.name))
                expected = ANSWERS if may else {"PERMISSION_DENIED"}
                wrong += [(server, name, it) for it in found if it[0] not in expected]
    assert not wrong


def test_only_an_allowed_feed_or_whole_member_may_report_traffic(federation):
    sources = {"feed": ("tower", False), "uss": ("uss-2", True), "rival's client": ("uss-2", True)}
    callers = {name: issue(federation, "authority", *who) for name, who in CALLERS.items()}
    for name, (role, limits, _) in LIMITED.items():
        callers[name] = issue(federation, "authority", role, "uss-2", **limits)
    callers["namesake"] = issue(federation, "authority", "emergency", "tower")

    def admitted():
        for caller, profile in callers.items():
            with connect(profile) as channel:
                if {outcome(channel, it)[0] for it in REPORTS} != {"PERMISSION_DENIED"}:
                    yield caller

    assert not set(admitted())
    for name, is_member in set(sources.values()):
        federation.admin.allow_traffic(name, is_member=is_member)
    assert set(admitted()) == set(sources)
    for name, is_member in set(sources.values()):
        federation.admin.disallow_traffic(name, is_member=is_member)


@pytest.mark.parametrize("server", ["authority", "uss-1"])
def test_reflection_describes_exactly_the_services_in_the_table(federation, server):
    def ask(**fields):
        request = ServerReflectionRequest(**fields)
        (answer,) = start(channel, "ServerReflection.ServerReflectionInfo", request)
        return answer

    with connect(issue(federation, server, "admin", "admin")) as channel:
        listed = [it.name for it in ask(list_services="").list_services_response.service]
        short = {name.rpartition(".")[2]: name for name in listed}
        assert set(short) == {service for host, service in ADMITTED if host == server}
        for service, name in short.items():
            files = ask(file_containing_symbol=name).file_descriptor_response.file_descriptor_proto
            assert service in [it.name for it in FileDescriptorProto.FromString(files[0]).service]


@pytest.mark.parametrize("version", ["v1", "v1alpha"])
def test_reflection_is_served_and_described_in_both_versions(federation, version):
    name = f"grpc.reflection.{version}.ServerReflection"
    with connect(federation.clients[0].profile) as channel:
        call = channel.stream_stream(f"/{name}/ServerReflectionInfo")
        request = ServerReflectionRequest(file_containing_symbol=name).SerializeToString()
        (answer,) = map(ServerReflectionResponse.FromString, call(iter([request])))
    described = FileDescriptorProto.FromString(
        answer.file_descriptor_response.file_descriptor_proto[0]
    )
    assert described.package == f"grpc.reflection.{version}"
    assert described.service[0].method[0].input_type.startswith(f".{described.package}.")


def test_health_follows_the_servers_state(federation, monkeypatch):
    with connect(federation.admin.profile) as channel:
        assert status(channel, "Health.Check", HealthCheckRequest(service="x")) == "NOT_FOUND"
        named = HealthCheckRequest(service="airlane.v1.AdminService")
        assert next(start(channel, "Health.Check", named)).status == HealthCheckResponse.SERVING
        watch = start(channel, "Health.Watch", b"")
        assert next(watch).status == HealthCheckResponse.SERVING
        monkeypatch.setattr(type(federation.authority.authority), "is_healthy", False)
        assert next(watch).status == HealthCheckResponse.NOT_SERVING
        monkeypatch.undo()
        assert next(watch).status == HealthCheckResponse.SERVING


def test_a_client_refuses_another_members_server(federation):
    astray = replace(federation.clients[0].profile, address=federation.nodes[1].address)
    with Client(astray) as client, pytest.raises(UnavailableError, match="another member's"):
        client.flights()


def test_a_certificate_that_expires_on_an_open_connection_is_refused(federation, monkeypatch):
    profile = issue(federation, "uss-1", "client", "uss-1")
    with connect(profile) as channel:
        idle = start(channel, "Health.Watch", b"")
        next(idle)
        later_us = identity(profile).expires_us + 1
        monkeypatch.setattr("airlane_node.transport.gate.now_us", lambda: later_us)
        assert "expired" in outcome(channel, "FlightService.GetStatus")[1]
        with pytest.raises(grpc.RpcError, match="expired"):
            next(idle)


def test_client_keys_shut_out_a_certificate_that_the_ca_made_for_itself(tmp_path):
    with Federation(tmp_path, operators=1) as federation:
        config = federation.box.nodes[0].config
        federation.stop_node(0)
        set_setting(config, "client_keys", ["my laptop"])
        with pytest.raises(InvalidInputError, match="not a key fingerprint"):
            federation.start_node(0)
        set_setting(
            config, "client_keys", [identity(federation.clients[0].profile).key_fingerprint]
        )
        federation.start_node(0)
        assert eventually(federation.clients[0].status).uss == "uss-1"
        with (
            Client(issue(federation, "uss-1", "client", "uss-1")) as intruder,
            pytest.raises(NotAllowedError, match="not in client_keys"),
        ):
            intruder.flights()

"""Past a limit a caller is refused, and the others are still served."""

import threading
from contextlib import ExitStack, contextmanager

import grpc
import pytest

from airlane.v1 import authority_pb2 as pb
from airlane.v1.common_pb2 import Plan, Window
from airlane.v1.pieces_pb2 import CallEachRequest
from airlane_core.model.errors import InvalidInputError, LimitError
from airlane_node.airspace.routing import MAX_ROUTE_LANES
from airlane_node.transport.gate import MAX_REQUEST_BYTES
from airlane_node.transport.limits import RateLimit
from support.callers import connect, issue, outcome, start, status
from support.federation import Federation, eventually

FOLLOW, PING = "AuthorityService.Follow", "AuthorityService.ListProposals"
MOST = 4


@pytest.fixture(scope="module")
def tight(tmp_path_factory):
    limits = {"max_streams": MOST, "max_calls": MOST, "max_bookings": MOST}
    with Federation(tmp_path_factory.mktemp("tight"), **limits) as running:
        yield running


def member(federation, name):
    return connect(issue(federation, "authority", "uss", name))


@contextmanager
def silence():
    """A stream of requests that sends nothing, and does not end, until the block is left."""
    done = threading.Event()
    try:
        yield lambda: iter(done.wait, True)
    finally:
        done.set()


def padded(size):
    """A valid message of exactly this size: one unknown field, with a 4-byte length."""
    length = size - 5
    varint = [length >> shift & 0x7F | 0x80 for shift in (0, 7, 14)] + [length >> 21]
    return bytes([0x7A, *varint]) + bytes(length)


@pytest.mark.parametrize("rpc", [PING, FOLLOW])
def test_message_size(tight, rpc):
    with member(tight, "large") as channel:
        assert status(channel, rpc, padded(MAX_REQUEST_BYTES)) == "OK"
        for _ in range(MOST + 1):
            assert status(channel, rpc, padded(MAX_REQUEST_BYTES + 1)) == "RESOURCE_EXHAUSTED"
        eventually(lambda: status(channel, rpc) == "OK")


def test_route_length(tight):
    lanes = [next(iter(tight.network.lanes))] * (MAX_ROUTE_LANES + 1)
    with pytest.raises(InvalidInputError, match=f"{MAX_ROUTE_LANES} lanes"):
        tight.clients[0].reserve(tight.trip(None, None, lanes=lanes))
    soon = Window(start_us=tight.now() + 10**8, end_us=tight.now() + 10**9)
    plan = Plan(lanes=lanes, speeds_mps=[10] * len(lanes))
    request = pb.AuthorityServiceReserveRequest(
        slots=[pb.SlotRequest(id="long", plans=[plan], window=soon)]
    )
    with member(tight, "long") as channel:
        code, text = outcome(channel, "AuthorityService.Reserve", request)
    assert code == "INVALID_ARGUMENT"
    assert f"{MAX_ROUTE_LANES} lanes" in text


@pytest.mark.parametrize("ending", ["cancel", "disconnect"])
def test_streams_count_for_the_member_and_are_released(tight, ending):
    with member(tight, ending) as first, member(tight, ending) as second:
        streams = [start(first, FOLLOW, b"") for _ in range(MOST)]
        for stream in streams:
            next(stream)
        assert status(second, FOLLOW) == "RESOURCE_EXHAUSTED"
        assert status(second, PING) == "OK"
        with member(tight, f"not-{ending}") as other:
            assert status(other, FOLLOW) == "OK"
        if ending == "cancel":
            streams[0].cancel()
        else:
            first.close()
        eventually(lambda: status(second, FOLLOW) == "OK")


def test_calls_that_never_send_their_request_count_and_are_released(tight):
    with member(tight, "mute") as channel, member(tight, "other") as other, silence() as nothing:
        calls = [start(channel, PING, more=nothing()) for _ in range(MOST + 1)]
        refused = eventually(lambda: [call for call in calls if call.done()])
        assert [call.code().name for call in refused] == ["RESOURCE_EXHAUSTED"]
        assert status(other, PING) == "OK"
        for call in calls:
            call.cancel()
        eventually(lambda: status(channel, PING) == "OK")


def test_bookings_held(tight):
    hoarder, rival = tight.clients
    flights = [hoarder.reserve(tight.trip()) for _ in range(MOST)]
    with pytest.raises(LimitError, match=f"at most {MOST} bookings"):
        hoarder.reserve(tight.trip())
    assert rival.reserve(tight.trip()).legs
    hoarder.cancel(flights[0].id)
    with pytest.raises(LimitError):
        hoarder.reserve_all([tight.trip(), tight.trip()])
    assert hoarder.reserve(tight.trip()).legs


def test_request_rate(tmp_path):
    with (
        Federation(tmp_path, operators=0, requests_per_s=2) as federation,
        member(federation, "flood") as flood,
        member(federation, "calm") as calm,
    ):
        eventually(lambda: "2 requests a second" in outcome(flood, PING)[1])
        assert status(calm, PING) == "OK"
        eventually(lambda: status(flood, PING) == "OK")


def test_connections_are_capped_and_released(tmp_path):
    with Federation(tmp_path, operators=0, max_connections=MOST) as federation, ExitStack() as held:

        def connects():
            channel = held.enter_context(member(federation, "many"))
            return status(channel, PING) == "OK"

        # The administrator has one.
        assert [connects() for _ in range(MOST)] == [True] * (MOST - 1) + [False]
        assert federation.admin.status().revision
        held.close()
        eventually(connects)


def test_calls_that_come_together_count_one_by_one(tight):
    def statuses(count):
        method = "airlane.v1.AuthorityService.Reserve"
        request = CallEachRequest(method=method, requests=[b""] * count)
        (answer,) = start(channel, "PieceService.CallEach", request)
        return {it.status for it in answer.outcomes}

    with member(tight, "bundler") as channel:
        assert statuses(MOST - 1) == {"INVALID_ARGUMENT"}
        assert statuses(MOST) == {"INVALID_ARGUMENT", "RESOURCE_EXHAUSTED"}
        with pytest.raises(grpc.RpcError, match="64 at most"):
            statuses(65)
    with connect(tight.admin.profile) as channel, pytest.raises(grpc.RpcError, match="not for"):
        statuses(1)


def test_an_idle_caller_saves_up_no_more_than_its_burst(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr("airlane_node.transport.limits.monotonic", lambda: now_s[0])
    limit = RateLimit(2, 3, "2 a second")
    for now_s[0], allowed in [(0, 3), (0.5, 1), (1_000, 3)]:
        for _ in range(allowed):
            limit.take("a")
        with pytest.raises(LimitError):
            limit.take("a")


def test_a_watcher_that_never_reads_holds_up_nobody(federation, monkeypatch):
    """The feed is made endless, so that the server is sure to be stuck in a write."""
    log, pages = federation.authority.authority.log, []
    real_page = log.page

    def page(after, until):
        if after < 10**9:
            return real_page(after, until)
        pages.append(after)
        return real_page(0, 1) * 20

    monkeypatch.setattr(log, "page", page)
    with member(federation, "deaf") as channel:
        stream = start(channel, FOLLOW, pb.AuthorityServiceFollowRequest(after_revision=10**9))
        eventually(lambda: pages)

        def is_stuck_while_others_book():
            before = len(pages)
            for client in federation.clients * 2:
                client.cancel(client.reserve(federation.trip()).id)
                federation.sync()
            return len(pages) == before

        eventually(is_stuck_while_others_book)
        assert next(stream).page.entries

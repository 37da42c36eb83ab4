"""A peer that has hung is noticed, and one that is only busy or far away is kept."""

import asyncio
import ctypes
import logging
from contextlib import aclosing
from dataclasses import replace
from types import SimpleNamespace

import grpc
import pytest
from grpc._cython import cygrpc

from airlane.v1 import authority_pb2
from airlane_client import UnavailableError
from airlane_core.model.times import now_us
from airlane_core.rpc import channels
from airlane_core.trust.profile import AUTHORITY_SERVER_NAME
from airlane_node.authority.services import overview
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from airlane_node.transport.link import Link
from support.callers import connect, issue, start, status
from support.federation import Federation, eventually
from support.proxy import Proxy


def proxy_to(address, **options):
    server = SimpleNamespace(address=address, process=SimpleNamespace(returncode=None))
    return Proxy(server, **options)


def health(federation):
    [member] = federation.admin.status().health
    return member


@pytest.fixture
def hasty(tmp_path, monkeypatch):
    """A federation that pings after a second. Its one node has joined and stopped."""
    monkeypatch.setattr(channels, "KEEPALIVE_MS", 1_000)
    with Federation(tmp_path, operators=1) as federation:
        federation.stop_node(0)
        eventually(lambda: not health(federation).connected)
        yield federation


def test_both_ends_give_up_a_hung_connection(hasty):
    def check(proxy):
        profile = replace(issue(hasty, "authority", "uss", "uss-1"), address=proxy.address)
        with connect(profile) as channel:
            feed = start(channel, "AuthorityService.Follow", b"")  # with no reports, as of old
            next(feed)
            assert health(hasty).connected
            proxy.is_hung = True
            eventually(lambda: not health(hasty).connected)
            assert eventually(feed.done) and feed.code() == grpc.StatusCode.UNAVAILABLE

    async def main():
        async with proxy_to(hasty.authority.address) as proxy:
            await asyncio.to_thread(check, proxy)

    asyncio.run(main())


def test_busy_ends_keep_their_connection_and_a_member_need_not_report(hasty, monkeypatch):
    monkeypatch.setattr(overview, "_SILENT_AFTER_S", 1.0)
    with connect(issue(hasty, "authority", "uss", "uss-1")) as channel:
        feed = start(channel, "AuthorityService.Follow", b"")
        next(feed)
        ctypes.PyDLL(None).sleep(3)  # it keeps the interpreter's lock
        after_us = now_us()
        assert any(it.page.head.signed_us > after_us for it in feed)
        assert health(hasty).connected


def test_a_long_reply_on_a_slow_link_does_not_starve_the_pings(monkeypatch):
    monkeypatch.setattr(channels, "KEEPALIVE_MS", 2_000)
    pieces, options = [bytes(65_536)] * 48, channels.keepalive_options()

    async def reply(request, context):
        for piece in pieces:
            yield piece

    async def main():
        methods = {"Get": grpc.unary_stream_rpc_method_handler(reply)}
        handler = grpc.method_handlers_generic_handler("Large", methods)
        server = grpc.aio.server(handlers=[handler], options=options)
        address = f"127.0.0.1:{server.add_insecure_port('127.0.0.1:0')}"
        await server.start()
        try:
            async with (
                proxy_to(address, bytes_per_s=600_000) as proxy,
                grpc.aio.insecure_channel(proxy.address, options) as channel,
            ):
                return len([it async for it in channel.unary_stream("/Large/Get")(b"")])
        finally:
            await server.stop(None)

    assert asyncio.run(main()) == len(pieces)


def test_a_member_whose_reports_stop_is_shown_as_away_though_its_feed_is_open(hasty, monkeypatch):
    def report():
        request = authority_pb2.ReportHealthRequest(time_us=now_us())
        assert status(channel, "AuthorityService.ReportHealth", request) == "OK"

    with connect(issue(hasty, "authority", "uss", "uss-1")) as channel:
        feed = start(channel, "AuthorityService.Follow", b"")
        next(feed)
        before_us = now_us()
        report()
        after_us = now_us()
        with monkeypatch.context() as sooner:
            sooner.setattr(overview, "_SILENT_AFTER_S", 0.5)
            eventually(lambda: not health(hasty).connected)
            assert not feed.done() and before_us <= health(hasty).followed_us <= after_us
        report()
        assert health(hasty).connected


def test_a_feed_moves_to_the_replica_that_gets_the_reports(federation):
    credentials = Credentials(federation.box.nodes[0].config.parent, Role.USS)

    async def main():
        address = federation.authority.address
        async with proxy_to(address) as proxy:
            link = Link(credentials, [proxy.address, address], AUTHORITY_SERVER_NAME)
            request = authority_pb2.AuthorityServiceFollowRequest()
            feed = link.stream(request, authority_pb2.AuthorityServiceFollowResponse)
            async with aclosing(feed), asyncio.timeout(30):
                await anext(feed)
                link._failed(0)
                with pytest.raises(UnavailableError, match="calls have moved"):
                    await anext(feed)
            await link.close()

    federation.run(main())


def test_a_status_that_a_departed_caller_cannot_get_is_not_logged_as_a_failure(caplog):
    """The race is inside gRPC and cannot be forced, so this logs as gRPC does."""
    for error in cygrpc.ExecuteBatchError("the caller has gone"), ValueError("a true fault"):
        logging.getLogger("grpc._cython.cygrpc").error("raised in core", exc_info=error)
    assert [type(it.exc_info[1]) for it in caplog.records] == [ValueError]
    caplog.clear()

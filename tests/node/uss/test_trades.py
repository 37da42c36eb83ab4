"""Trades between three members: uss-1 asks, and uss-2 or uss-3 holds the slot."""

import hashlib
from dataclasses import replace
from itertools import count

import pytest

from airlane.v1 import authority_pb2, peer_pb2
from airlane.v1.common_pb2 import POLICY_EXACT, Plan, Window
from airlane.v1.log_pb2 import LogEntry
from airlane.v1.trade_pb2 import TradeConsent, TradeMove, TradeOffer
from airlane_core.encoding.wire import legs_from
from airlane_core.model import errors
from airlane_core.trust.member_signing import sign_as_member
from airlane_node.uss.operations import trading
from support.callers import ask_authority
from support.commands import run_json
from support.federation import Federation, S, eventually
from support.mischief import alarms, log_of

NO_TRADE = "there is no safe launch time, and no trade frees one"
_hours = count(1)


@pytest.fixture(scope="module")
def fed(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("trades"), operators=3) as fed:
        yield fed
        fed.sync()
        assert not any(map(alarms, fed.clients))
        assert not fed.clients[0].audit().faults


@pytest.fixture
def trip(fed):
    """In an hour of its own."""
    return fed.trip(in_s=3_600 * next(_hours), span_s=60, flexible=True)


@pytest.fixture
def patient(monkeypatch):
    """A slow machine's consent still arrives in time."""
    monkeypatch.setattr(trading, "_SETTLE_AFTER_S", (0.25,) * 36)


def at_start(trip):
    return replace(trip, policy="exact", flexible=False)


def test_both_moves_are_one_entry_and_nothing_names_the_holder(fed, trip, patient):
    held = fed.clients[1].reserve(replace(trip, operator="Holder Air"))
    with pytest.raises(errors.RefusedError):
        fed.clients[0].reserve(at_start(trip))
    won = fed.clients[0].reserve(at_start(trip), trade=True)
    assert won.legs == held.legs
    eventually(lambda: fed.clients[1].flight(held.id).times_moved == 1)
    moved = fed.clients[1].flight(held.id)
    assert moved.legs[0].entry_us == trip.between[0] + 6 * S
    assert "to give way" in moved.notice
    *_, signed = log_of(fed).values()
    entry = LogEntry.FromString(signed.payload)
    assert legs_from(entry.removed) == sorted(held.legs)
    assert legs_from(entry.added) == sorted(won.legs + moved.legs)
    fed.sync()
    stored = fed.call(fed.nodes[0].node.store.get, won.id).flight
    received = signed.SerializeToString() + stored.SerializeToString()
    assert b"uss-1" in received
    assert not [it for it in ("uss-2", held.id, "Holder Air") if it.encode() in received]


def test_a_flight_that_is_not_flexible_stays(fed, trip):
    held = fed.clients[1].reserve(replace(trip, flexible=False))
    with pytest.raises(errors.RefusedError, match=NO_TRADE):
        fed.clients[0].reserve(at_start(trip), trade=True)
    assert fed.clients[1].flight(held.id, confirm=True).reservation == held.reservation


@pytest.mark.parametrize("limit", ["window", "arrival"])
def test_a_flight_is_never_moved_past_its_limits(fed, trip, limit):
    start_us = trip.between[0]
    if limit == "window":
        tight = replace(trip, between=(start_us, start_us + 6 * S - 1))
    else:
        duration_us = fed.clients[1].windows(trip).legs[-1].exit_us - start_us
        tight = replace(trip, arrive_by=start_us + duration_us + 6 * S - 1)
    held = fed.clients[1].reserve(tight)
    with pytest.raises(errors.RefusedError, match=NO_TRADE):
        fed.clients[0].reserve(at_start(trip), trade=True)
    assert fed.clients[1].flight(held.id, confirm=True).reservation == held.reservation


class Deal:
    """A trade made by hand, for the launch 3 s after a held flight's."""

    def __init__(self, fed, trip):
        self.fed, self.window = fed, Window(start_us=trip.between[0], end_us=trip.between[1])
        self.held = fed.clients[1].reserve(trip)
        lanes, _, _, speeds_mps = zip(*self.held.legs, strict=True)
        self.at_us = at_us = trip.between[0] + 3 * S
        self.offer = TradeOffer(
            uss="uss-1",
            plan=Plan(lanes=lanes, speeds_mps=speeds_mps),
            window=Window(start_us=at_us, end_us=at_us),
            expires_us=fed.now() + 55 * S,
        )

    def signed(self, statement, by):
        credentials = self.fed.nodes[by].node.credentials
        return sign_as_member(statement, credentials.key, credentials.trust.authority_id)

    def consent(self, flight, caller=1, signer=None):
        consent = TradeConsent(
            offer_hash=hashlib.sha256(self.offer.SerializeToString()).digest(),
            expires_us=self.offer.expires_us,
            moves=[TradeMove(id=flight.id, version=1, window=self.window)],
        )
        signed = self.signed(consent, caller if signer is None else signer)
        request = authority_pb2.ConsentToTradeRequest(consent=signed)
        ask_authority(self.fed, "ConsentToTrade", request, caller)

    def settle(self, caller=0):
        slot = authority_pb2.SlotRequest(
            id=f"at-{self.at_us}",
            plans=[self.offer.plan],
            window=self.offer.window,
            policy=POLICY_EXACT,
        )
        request = authority_pb2.AuthorityServiceReserveRequest(
            slots=[slot], offer=self.signed(self.offer, caller)
        )
        return ask_authority(self.fed, "Reserve", request, caller)

    def assert_refused(self, error=errors.RefusedError, words=NO_TRADE, caller=0):
        revision = self.fed.admin.status().revision
        with pytest.raises(error, match=words):
            self.settle(caller)
        assert self.fed.admin.status().revision == revision


def test_with_two_in_the_way_both_move_or_neither(fed, trip):
    deal, second = Deal(fed, trip), fed.clients[2].reserve(trip)
    deal.assert_refused()
    deal.consent(deal.held)
    deal.assert_refused()
    deal.consent(second, caller=2)
    assert len(deal.settle().reservations) == 1
    launches_us = {
        client.flight(flight.id, confirm=True).legs[0].entry_us - deal.at_us
        for client, flight in zip(fed.clients[1:], (deal.held, second), strict=True)
    }
    assert launches_us == {6 * S, 12 * S}


def test_only_the_holder_can_consent_and_only_for_the_flight_as_it_was(fed, trip):
    deal = Deal(fed, trip)
    for caller, signer in ((0, 1), (1, 0)):
        with pytest.raises(errors.VerificationError, match="not signed by its sender"):
            deal.consent(deal.held, caller, signer)
    deal.consent(deal.held, caller=0)
    deal.assert_refused()
    deal.consent(deal.held)
    deal.assert_refused(errors.NotAllowedError, "another member's", caller=2)
    fed.clients[1].reschedule(deal.held.id, between=(deal.at_us, trip.between[1]))
    deal.assert_refused()


def test_an_offer_expires(fed, trip):
    deal = Deal(fed, trip)
    deal.consent(deal.held)
    fed.advance_to(deal.offer.expires_us + 1)
    deal.assert_refused(words="expired")
    with pytest.raises(errors.RefusedError, match="expired"):
        deal.consent(deal.held)
    deal.offer.expires_us = fed.now() + 600 * S
    deal.assert_refused(errors.InvalidInputError, "at most a minute")


def test_the_holder_and_a_bystander_give_the_asker_the_same_reply(fed, trip):
    async def ask_all(offer):
        request = peer_pb2.AskToYieldRequest(offer=offer.SerializeToString())
        links = fed.nodes[0].node.peers.links().values()
        return [await it.call(request, peer_pb2.AskToYieldResponse) for it in links]

    offer = Deal(fed, trip).offer
    assert [it.SerializeToString() for it in fed.run(ask_all(offer))] == [b"", b""]
    offer.uss = "uss-3"
    with pytest.raises(errors.NotAllowedError):
        fed.run(ask_all(offer))


def test_a_trial_with_trades_is_sound_and_counts_its_urgent_flights(tmp_path):
    options = "--trading", "--flights", 100, "--seed", 2, "--operators", 2, "--out", tmp_path
    summary = run_json("airlane-node", "trial", *options)
    assert summary["audit"]["sound"]
    traded = summary["trading"]
    assert (summary["requested"], traded["urgent_requested"]) == (110, 10)
    # How many trades settle in time depends on the machine.
    assert traded["booked_without_trades"] <= traded["booked_with_trades"] < 10

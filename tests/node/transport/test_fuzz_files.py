"""Damaged times, addresses, settings, profiles, reservations, evidence and signed statements."""

import json
import random
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from airlane.v1 import log_pb2, reservation_pb2
from airlane.v1.common_pb2 import Signed
from airlane_client import Profile, Reservation
from airlane_core.encoding.wire import parse
from airlane_core.model.errors import AirlaneError, InvalidInputError, VerificationError
from airlane_core.model.times import format_time, to_us
from airlane_core.rpc.channels import channel_arguments
from airlane_core.trust.evidence import confirm, confirm_file, evidence_document
from airlane_core.trust.profile import split_address
from airlane_node.authority.settings import AuthoritySettings
from airlane_node.federation import enrolment
from airlane_node.federation.roots import Roots
from airlane_node.ledger.signing import Signer
from airlane_node.transport.credentials import Credentials
from airlane_node.transport.identity import Role
from airlane_node.uss.settings import UssSettings

ODD_JSON = [None, True, 0, -1, 1e308, 10**30, "", "é\ud800", "AAAA", [], [[]], {}, {"format": 1}]
ODD_TOML = ["0", "-1", "nan", "inf", "1e308", "9" * 5_000, "0x" + "f" * 5_000, "[[1]]", "true"]
ODD_TOML += ['"\\u0000"', "1979-05-27", "{a = 1}", "[" * 5_000]
NOON_US = 1_905_249_600_000_000  # 2030-05-17T12:00:00Z


def damaged(data, count=300):
    """Seeded copies with bytes changed, cut out, repeated or cut off."""
    chance = random.Random(0)
    for _ in range(count):
        at, span = chance.randrange(len(data)), chance.choice([1, 1, 4, 40])
        put = chance.choice([b"", chance.randbytes(1), b"A", b"7", data[at : at + span] * 2])
        yield data[:at] + put + (data[at + span :] if chance.random() < 0.95 else b"")


def with_odd_values(document):
    for name, value in document.items():
        yield {key: it for key, it in document.items() if key != name}
        inner = list(with_odd_values(value)) if isinstance(value, dict) else []
        yield from ({**document, name: odd} for odd in [*ODD_JSON, *inner])


def accepted(path, read):
    """What `read` makes of each damaged copy that it takes. It may raise only our own errors."""
    whole, results = path.read_bytes(), []
    copies = [b"", b"[" * 100_000, *damaged(whole)]
    if path.suffix == ".json":
        copies += [json.dumps(it).encode() for it in with_odd_values(json.loads(whole))]
    read(path)
    for copy in copies:
        path.write_bytes(copy)
        with suppress(AirlaneError):
            results.append(read(path))
    path.write_bytes(whole)
    assert len(results) < len(copies) / 2
    return results


@pytest.mark.parametrize(
    "text",
    [
        "2030-05-17T12:00:00Z",
        " 2030-05-17 12:00z ",
        "2030-05-17T05:00:00.000-07:00",
        "2030-05-17 17:30:00 +0530",
        "2030-05-17 12:00:00 UTC",
        "20300517T120000Z",
        "NOW + 1h30m",
    ],
)
def test_spellings_of_one_time(text):
    assert to_us(text, NOON_US - 5_400_000_000) == NOON_US


@pytest.mark.parametrize(
    "value",
    [
        *["2030-05-17T12:00:00", "2030-05-17", "2030-05-17T12:00.5Z", "2030-05-17T12:00+05:99"],
        *["2030-02-30T12:00Z", "0001-01-01T00:00+23:00", "now+999999999999d", "now+5", "\ud800"],
        *[True, 1.5, float("nan"), -1, 2**63, None],
    ],
    ids=ascii,
)
def test_what_is_not_a_time(value):
    with pytest.raises(InvalidInputError):
        to_us(value)


@settings(max_examples=200)
@given(st.text("0123456789-:+.TZ nowsmhd٣\0", max_size=6), st.integers(0, 25), st.integers(0, 3))
def test_a_mangled_time_is_refused_or_can_be_typed_back(noise, at, cut):
    for sound in ("2030-05-17T09:30:00.5+02:00", "now+10m30s"):
        with suppress(InvalidInputError):
            time_us = to_us(sound[:at] + noise + sound[at + cut :])
            assert to_us(format_time(time_us)) == time_us


def test_an_address_is_only_ever_a_host_and_a_port(federation):
    for text in ["", ":1", "a", "a:65536", "a:1\n", "a:٣", "unix:1", "unix:/a", "a:1,b:2", "a/b:1"]:
        with pytest.raises(InvalidInputError, match="host:port"):
            split_address(text)
    for copy in [*damaged(b"node.example:7411"), *damaged(b"[::1]:7411")]:
        with suppress(InvalidInputError):
            host, port = split_address(copy.decode("latin-1"))
            assert 0 <= port < 65_536
            assert host.isascii() and not set(host) & set("/@?#, \n")
    assert channel_arguments(federation.admin.profile)[0].startswith("dns:///")


@pytest.mark.parametrize("kind", [AuthoritySettings, UssSettings])
def test_settings(tmp_path, kind):
    path, sound = tmp_path / "a.toml", {"format": f'"{kind.FORMAT}"', "listen": '"127.0.0.1:0"'}
    if kind is UssSettings:
        sound["authority"] = '["127.0.0.1:0"]'

    def load(values):
        path.write_text("".join(f"{name} = {value}\n" for name, value in values.items()))
        return kind.load(path)

    for name in sound:
        with pytest.raises(InvalidInputError, match=name):
            load({key: value for key, value in sound.items() if key != name})
    for name in ["format", *kind.__dataclass_fields__]:
        for value in ODD_TOML:
            with pytest.raises(InvalidInputError):
                load({**sound, name: value})
    load({**sound, "max_calls": 5})
    assert all(it.max_calls > 0 for it in accepted(path, kind.load))


def test_profile(federation, tmp_path):
    federation.clients[0].profile.save(path := tmp_path / "profile.json")
    accepted(path, lambda it: channel_arguments(Profile.load(it)))  # nothing is dialled


def test_a_servers_own_files(federation, tmp_path):
    roots = Roots.load(federation.box.federation)
    enrolment.enrol_here(roots, tmp_path, Role.USS, "uss-9")
    sound = Credentials(tmp_path, Role.USS).identity
    for name in ("certificate.pem", "key.pem", "trust.json"):
        found = accepted(tmp_path / name, lambda _: Credentials(tmp_path, Role.USS).identity)
        assert {(it.member, it.serial) for it in found} <= {(sound.member, sound.serial)}
    request = enrolment.request(tmp_path, Role.USS, "uss-9")
    accepted(request, lambda it: enrolment.approve(roots, it, Role.USS, "uss-9"))
    roots.new_signer().save(path := tmp_path / "signing-key.json")
    accepted(path, lambda it: Signer.load(it).check(roots.trust, federation.now()))


@pytest.fixture(scope="module")
def reservation(federation):
    return federation.clients[0].reserve(federation.trip("s1", "s2")).reservation


def test_a_reservation_file_says_what_was_signed_or_is_refused(federation, reservation, tmp_path):
    profile = federation.clients[0].profile
    reservation.save(path := tmp_path / "reservation.json")
    assert set(accepted(path, lambda it: Reservation.load(it, profile))) <= {reservation}
    # A person would read the first "uss", and a parser the last.
    path.write_text(path.read_text().replace("{", '{"uss": "uss-2",', 1))
    with pytest.raises(InvalidInputError, match="twice"):
        Reservation.load(path, profile)


def test_no_byte_of_a_signed_statement_can_change(federation, reservation):
    trust, whole = federation.admin.profile.trust, reservation.signed
    assert trust.open(parse(Signed, whole), reservation_pb2.Reservation).id == reservation.id
    for at in range(len(whole)):
        for mask in (0x01, 0x80):
            changed = whole[:at] + bytes([whole[at] ^ mask]) + whole[at + 1 :]
            with pytest.raises(VerificationError):
                trust.open(parse(Signed, changed), reservation_pb2.Reservation)


def test_evidence_file(federation, tmp_path):
    signer, trust = federation.authority.authority.signer, federation.admin.profile.trust
    heads = [log_pb2.Head(revision=7, hash=bytes([n]) * 32) for n in (1, 2)]
    statements = [signer.sign(head, federation.now()) for head in heads]
    fork = log_pb2.Evidence(kind="EVIDENCE_KIND_FORK", statements=statements)
    (path := tmp_path / "evidence.json").write_text(json.dumps(evidence_document(fork)))
    assert set(accepted(path, lambda it: confirm_file(it, trust))) <= {confirm(fork, trust)}


def test_no_mixture_of_honest_statements_is_evidence(federation, reservation):
    authority, chance = federation.authority.authority, random.Random(0)
    entries = federation.call(authority.log.page, 0, authority.ledger.tip.revision)
    first, last = (parse(log_pb2.LogEntry, it.payload) for it in (entries[0], entries[-1]))
    honest = [*entries, federation.call(authority.head), parse(Signed, reservation.signed)]
    honest += [first.charter, first.network, Signed()]
    for _ in range(600):
        at = [chance.randrange(len(last.added.lane)) for _ in range(2)]
        evidence = log_pb2.Evidence(
            kind=chance.randrange(5),
            statements=chance.choices(honest, k=chance.randint(1, 3)),
            charter=first.charter,
            network=chance.choice([None, first.network]),
            records={field.name: [it[n] for n in at] for field, it in last.added.ListFields()},
        )
        with pytest.raises(VerificationError):
            confirm(evidence, federation.admin.profile.trust)

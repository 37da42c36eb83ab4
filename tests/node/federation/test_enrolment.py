"""A federation set up as on separate hosts: each party has its own folder and swaps only files."""

import json
import socket
from pathlib import Path

import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_node.airspace.document import network_to_document
from airlane_node.federation import enrolment
from airlane_node.federation.founding import create_federation
from airlane_node.federation.roots import Roots
from airlane_node.layout.grid import grid_network
from airlane_node.transport.identity import Limits, Role, identity_of
from airlane_node.transport.settings import set_setting
from airlane_node.uss.settings import UssSettings
from support.commands import run, run_json
from support.processes import free_port, serving


def free_address():
    return f"127.0.0.1:{free_port()}"


def enrol(federation, folder, role, address):
    who, grant = ("--role", role, "--name", "acme"), folder.with_suffix(".grant")
    request = run_json("airlane-node", "enrol", "request", "--dir", folder, *who)["request"]
    approve = "enrol", "approve", request, "--federation", federation, *who, "--out", grant
    run("airlane-node", *approve)
    assert "PRIVATE" not in grant.read_text() + (folder / "request.csr").read_text()
    assert (folder / "key.pem").stat().st_mode & 0o077 == 0
    accept = "enrol", "accept", grant, "--dir", folder, "--address", address
    return run_json("airlane-node", *accept)["file"]


def test_create_enrol_run_and_book(tmp_path):
    federation, authority_address, node_address = tmp_path / "fed", free_address(), free_address()
    create = "federation", "create", federation, "--address", authority_address
    created = run_json("airlane-node", *create)
    authority = "authority", "run", "--config", created["authority_config"]
    assert "not an empty folder" in run("airlane-node", *create, code=2).stderr
    config = enrol(federation, tmp_path / "node", "uss", node_address)
    profile = enrol(federation, tmp_path / "desk", "client", node_address)
    (federation / "roots.json").unlink()  # no server needs the roots

    with socket.create_server(("127.0.0.1", int(authority_address.split(":")[1]))):
        taken = run("airlane-node", *authority, code=2).stderr
    assert taken == f"error: cannot listen on {authority_address}: address already in use\n"

    with serving(*authority), serving("uss", "run", "--config", config):
        asked = "--from", "s1", "--to", "s2", "--between", "now", "now+5m", "--speed", 12
        assert run_json("airlane", "--profile", profile, "reserve", *asked)["state"] == "accepted"


def test_a_request_cannot_award_itself_a_role_or_a_name(tmp_path):
    roots, request = Roots.create("host:1"), enrolment.request(tmp_path, Role.ADMIN, "acme")
    for role, name in ((Role.USS, "acme"), (Role.ADMIN, "other")):
        with pytest.raises(InvalidInputError, match="asks to be admin 'acme'"):
            enrolment.approve(roots, request, role, name)
    with pytest.raises(InvalidInputError, match="not a valid enrolment request"):
        enrolment.approve(roots, tmp_path / "key.pem", Role.USS, "acme")


def test_an_unsafe_network_founds_no_federation(tmp_path):
    document = network_to_document(grid_network(2, 2))
    document["rules"]["separation_m"] = 40
    (path := tmp_path / "network.json").write_text(json.dumps(document))
    result = run(
        "airlane-node", "federation", "create", tmp_path / "fed", "--network", path, code=1
    )
    assert "the network is unsafe: lanes l" in result.stderr
    assert not (tmp_path / "fed").exists()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("retension_s = 5", "did you mean retention_s"),
        ("retention_s = nan", "above zero"),
        ("max_streams = true", "whole number"),
        ('advertise = "unix:/tmp/socket"', "not an address"),
        ("advertise = ", "not valid TOML"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, line, words):
    path = tmp_path / "uss.toml"
    path.write_text(f'format = "airlane.uss/1"\nlisten = "a:1"\nauthority = ["b:2"]\n{line}\n')
    with pytest.raises(InvalidInputError, match=words):
        UssSettings.load(path)


def test_an_authority_on_every_interface_says_where_members_reach_it(tmp_path):
    folder, create = tmp_path / "fed", ("federation", "create", "--address", "0.0.0.0:7410")
    refused = run("airlane-node", *create, folder, "--advertise", "0.0.0.0:7410", code=2)
    assert "cannot connect" in refused.stderr
    assert "set advertise" in run("airlane-node", *create, folder).stderr
    set_setting(folder / "authority" / "authority.toml", "advertise", "authority.example.org:443")
    config = enrol(folder, tmp_path / "node", "uss", "127.0.0.1:7411")
    assert UssSettings.load(Path(config)).authority == ["authority.example.org:443"]


def test_a_renewal_keeps_the_limits_of_its_key(tmp_path):
    roots = create_federation(tmp_path / "fed", grid_network(2, 2), "127.0.0.1:1")

    def approved(folder, **limits):
        request = enrolment.request(tmp_path / folder, Role.CLIENT, "acme")
        grant = enrolment.approve(roots, request, Role.CLIENT, "acme", limits=Limits(**limits))
        return identity_of(grant["certificate"].encode()).limits

    assert approved("desk", operator="post") == approved("desk") == Limits(operator="post")
    assert approved("desk", is_read_only=True) == approved("desk") == Limits(True, "post")
    assert approved("another") == Limits()


@pytest.mark.parametrize(
    ("options", "words"),
    [((), "work out every route"), (("--privacy", "private"), "no one else's")],
)
def test_creating_a_federation_says_what_rivals_will_see(tmp_path, options, words):
    assert words in run("airlane-node", "federation", "create", tmp_path / "fed", *options).stdout

"""A federation's feeds and emergency services."""

from dataclasses import replace

from airlane_client import Profile, TrafficClient
from airlane_node.federation.enrolment import enrol_here
from airlane_node.federation.roots import Roots
from airlane_node.transport.identity import Role


def outsider_profile(federation, role, name):
    box = federation.box
    path = enrol_here(Roots.load(box.federation), box.folder / f"{role}-{name}", Role(role), name)
    replace(Profile.load(path), address=federation.authority.address).save(path)
    return path


def allowed_feed(federation, name="tower"):
    federation.admin.allow_traffic(name)
    return TrafficClient(outsider_profile(federation, "feed", name))

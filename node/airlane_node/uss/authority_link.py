"""A node's link to the authority, and what the feed has shown of it."""

from airlane_core.model.clock import MAX_SKEW_US
from airlane_node.transport.link import Link


class AuthorityLink(Link):
    # While the feed flows and the replica has caught up with it.
    is_connected = False
    # This node's clock less the authority's.
    clock_skew_us = 0

    @property
    def is_clock_skewed(self) -> bool:
        return abs(self.clock_skew_us) > MAX_SKEW_US

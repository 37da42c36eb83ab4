"""The role and effect that each RPC declares in its proto."""

from dataclasses import replace

import pytest

from airlane.v1 import flight_service_pb2 as pb
from airlane_core.rpc.methods import Method, method_for
from airlane_node.transport.gate import Rpc
from support.callers import METHODS

OURS = {name: Method.described_by(it) for name, it in METHODS.items() if "airlane" in it.full_name}


@pytest.mark.parametrize("undeclared", [{"role": 0}, {"effect": 0}, {"role": 99}])
def test_an_rpc_that_does_not_say_who_may_do_what_is_not_served(undeclared):
    method = OURS["FlightService.GetFlight"]
    assert Rpc(method, print).roles == ("client",)
    with pytest.raises(TypeError, match="GetFlight must declare its role and its effect"):
        Rpc(replace(method, **undeclared), print)


def test_the_types_of_a_call_name_its_rpc():
    for method in OURS.values():
        assert method_for(method.request_type, method.response_type) == method
    with pytest.raises(TypeError, match=r"no RPC answers .*CancelRequest.* with .*DivertResponse"):
        method_for(pb.CancelRequest, pb.DivertResponse)

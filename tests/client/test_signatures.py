"""What `help()` and an editor show of the SDK."""

import inspect

import pytest

from airlane_client import AdminClient, AsyncClient, Client, Flight, Trip

METHODS = [name for name in dir(Client) if not name.startswith("_")]


def test_reserve_is_shown_as_it_is_called():
    for kind in (Client, AsyncClient):
        shown = inspect.signature(kind.reserve)
        assert list(shown.parameters) == ["self", "trip", "key", "queue", "trade"]
        assert (shown.parameters["trip"].annotation, shown.return_annotation) == (Trip, Flight)
        assert kind.reserve.__doc__.startswith("Book the trip.")


@pytest.mark.parametrize("name", METHODS)
def test_both_clients_have_each_method_and_only_one_awaits_it(name):
    blocking, awaited = getattr(Client, name), getattr(AsyncClient, name)
    assert inspect.iscoroutinefunction(awaited) or inspect.isasyncgenfunction(awaited)
    assert not (inspect.iscoroutinefunction(blocking) or inspect.isasyncgenfunction(blocking))
    assert list(inspect.signature(blocking).parameters) == list(
        inspect.signature(awaited).parameters
    )


def test_the_blocking_client_lacks_no_method():
    assert [name for name in dir(AsyncClient) if not name.startswith("_")] == METHODS
    assert list(inspect.signature(AdminClient.reopen).parameters) == ["self", "block_id"]

"""Small steps on a `support.federation.Federation`."""

from airlane_core.model.errors import UnavailableError
from airlane_node.authority.settings import AuthoritySettings
from support.invariants import check_settled, in_the_end


def settings_of(federation):
    return AuthoritySettings.load(federation.box.authority.config)


def call_storage(call):
    """Make a call again until the server that it needs is back."""

    def attempt():
        try:
            return call()
        except UnavailableError as error:
            raise AssertionError(error) from error

    return in_the_end(attempt)


def book(federation, index, key=None, **options):
    trip = federation.trip(**options)
    key = key or f"key-{trip.between[0]}"
    return call_storage(lambda: federation.clients[index].reserve(trip, key=key))


def settled(federation):
    """The legs of each flight that holds a slot, once all the databases agree."""

    def check():
        flights = [it for client in federation.clients for it in call_storage(client.flights)]
        check_settled(federation.box, flights)
        return slots(*flights)

    return in_the_end(check)


def slots(*flights):
    return {flight.id: flight.legs for flight in flights}

import logging

import pytest

from support.federation import Federation


@pytest.fixture(scope="module")
def federation(tmp_path_factory):
    with Federation(tmp_path_factory.mktemp("federation")) as running:
        yield running


@pytest.fixture(autouse=True)
def no_unexpected_failure(caplog):
    """Whatever a caller does, no server may log an exception that it did not expect."""
    yield
    records = caplog.get_records("call")
    failures = [it for it in records if it.exc_info and it.levelno >= logging.ERROR]
    # gRPC may wake a test's own event loop just after that has closed.
    failures = [it for it in failures if "PollerCompletionQueue" not in it.getMessage()]
    assert not [logging.Formatter().format(it) for it in failures]

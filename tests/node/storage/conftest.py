import pytest


@pytest.fixture(params=["sqlite", "postgres"])
def location(request, tmp_path):
    """An empty database on each engine."""
    if request.param == "sqlite":
        return tmp_path / "store.db"
    return request.getfixturevalue("postgres").new_database()

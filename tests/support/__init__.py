import pytest

# Their assertions then show the values that failed, as those of a test do.
pytest.register_assert_rewrite("support.invariants", "support.cluster")

"""Text that users typed stays text in a spreadsheet."""

import csv
import io

import pytest

from airlane_client.reports.history_files import csv_of


def cell(value):
    _, (found, _) = csv.reader(io.StringIO(csv_of([{"a": value, "b": 0}], "ab"), newline=""))
    return found


@pytest.mark.parametrize(
    "text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\r=1", "\uff1d1"]
)
def test_a_formula_is_disarmed(text):
    assert cell(text).startswith("'") and cell(text).replace("'", "") == text


@pytest.mark.parametrize(
    "text", ["007", "1e5", "12e345678", "3/4", "2030-05-17", "12:30", "TRUE", "5%"]
)
def test_text_that_looks_like_a_value_is_marked_as_text(text):
    assert cell(text) == f"'{text}"


def test_a_formula_after_a_semicolon_is_disarmed_and_plain_values_are_left():
    assert cell("a;=1") == "a;'=1" and cell(["=1", "b"]) == "'=1 | b"
    assert [cell(it) for it in ('Ærø "Post", A-1', -1.5, None)] == ['Ærø "Post", A-1', "-1.5", ""]

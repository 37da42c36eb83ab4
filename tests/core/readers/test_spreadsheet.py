import pytest

from airlane_core.model.errors import InvalidInputError
from airlane_core.readers.spreadsheet import read_rows

COLUMNS = {"name": ("site",), "speed_mps": ("speed",), "note": ()}


def read(tmp_path, content, **options):
    path = tmp_path / "sheet.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_rows(path, COLUMNS, max_rows=3, optional=["note"], **options)


def values(rows):
    return [(row.text("name"), row.number("speed_mps"), row.text("note", "")) for row in rows]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    "text",
    [
        'name,speed_mps\n"Café, ""A""",12.5\n',
        'Name;Speed (m/s)\r\n"Café, ""A""";12,5\r\n;\r\n',
        'sep=|\nSPEED MPS|other|site\n1.25e1|x|"Café, ""A"""',
        'Flights, May\t\t\r\r\tname \t Speed\r\t\t\r\t"Café, ""A"""\t+12.5\r',
        'name, speed,\n "Café, ""A""" , "12,5" ,\nname,speed,\n',
    ],
)
def test_every_way_of_saving_reads_the_same(tmp_path, text, encoding):
    assert values(read(tmp_path, text.encode(encoding))) == [('Café, "A"', 12.5, "")]


def test_a_code_page_is_used_when_named_and_never_guessed(tmp_path):
    content = "name,speed\nCafé,1\n".encode("cp1252")
    assert values(read(tmp_path, content, encoding="cp1252")) == [("Café", 1, "")]
    with pytest.raises(InvalidInputError, match="line 2"):
        read(tmp_path, content)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column headed 'name' or 'speed_mps'"),
        ("name;height\na;1", "no column headed 'speed_mps'"),
        ("name,speed,Speed\na,1,2", "two columns"),
        ('Title\nname,speed\n"two\nlines",1\n\nb,fast', "row 5: the speed_mps must be"),
        ("name,speed\na,nan", "finite"),
        ("name,speed\na,1e999", "finite"),
        ("name,speed\na,1_0", "finite"),
        ("name;speed\na;1,250", "could mean 1250 or 1.250"),
        ("name,speed\na,12,5", "row 2: it has more cells"),
        ("name,speed\na", "row 2: the speed_mps is empty"),
        ('name,speed\n"a,1\nb,2\n', "row 2: a quote"),
        ("name,speed\n" + "a,1\n" * 4, "limit of 3 rows"),
        ("PK\x03\x04", "save it as CSV"),
    ],
)
def test_faults_name_the_row_and_the_cause(tmp_path, text, message):
    with pytest.raises(InvalidInputError, match=message):
        values(read(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "name;speed\na;4.500\nb;12,5",
        'name,speed,note\na,4.500,"12,5 kg"',
        "name\tspeed\na\t4.500\nb\t0,125",
        "name;speed\na;4.500",
        "name\tspeed\na\t4.500\nb\t1.300,5",
    ],
)
def test_a_point_beside_decimal_commas_may_mark_thousands(tmp_path, text):
    with pytest.raises(InvalidInputError, match=r"row 2: .* could mean 4500 or 4,5;"):
        values(read(tmp_path, text))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("name,speed\na,4.500", 4.5),
        ("name;speed\na;4.500\nb;12.5", 4.5),
        ("name;speed\na;4,500\nb;12,5", 4.5),
        ("name;speed\na;4.500,5", 4500.5),
        ("name;speed\na;4\u202f500", 4500),
        ('name,speed\na,"4,500.5"', 4500.5),
    ],
)
def test_a_number_with_one_meaning_is_read(tmp_path, text, expected):
    assert values(read(tmp_path, text))[0][1] == expected

"""A JSON file's dates may be written as a table's are, and `produce` sends what `analyze` reads."""

import json

import pytest

from cuped_stream.errors import InputError
from cuped_stream.reading.files import FileOptions, read_messages
from tests.reading.files.helpers import fields_of, read

FIELDS = fields_of(labels="note", times="p.at")
EXPECTED = ["2026-01-13T09:30:00", "2026-02-03T00:00:00", "2026-01-05T00:00:00", None, None]


@pytest.mark.parametrize(
    "dates",
    [
        ("13/01/2026 09:30", "03/02/2026"),
        ("1/13/2026 9:30 AM", "2/3/2026"),
        ("13.01.2026 09:30:00", "03.02.2026"),
        ("2026/01/13 09:30", "2026/02/03"),
        ("13 Jan 2026 09:30", 20260203),
    ],
)
@pytest.mark.parametrize("nest", [lambda table: table, json.dumps], ids=["object", "text"])
def test_dates_are_read_and_nothing_else_changes(save, dates, nest):
    cells = [*dates, "2026-01-05", "soon", None]
    path = save(
        "".join(json.dumps({"note": cell, "p": nest({"at": cell})}) + "\n" for cell in cells), "a.jsonl"
    )
    found = read(path, FIELDS)
    assert found.columns == {"@p.at": EXPECTED, "note": [cell and str(cell) for cell in cells]}
    assert "line 4: 'soon' in column 'p.at' is no time" in found.notes[0]


def test_an_ambiguous_date_is_not_guessed(save):
    path = save('{"p": {"at": "03/02/2026"}}\n', "a.jsonl")
    with pytest.raises(InputError, match=r"line 1: .* may be 2026-02-03 or 2026-03-02.*--date-order"):
        read(path, FIELDS)
    sent = list(read_messages(str(path), FIELDS, FileOptions(date_order="mdy")))
    assert sent == [[b'{"p": {"at": "2026-03-02T00:00:00.000000+00:00"}}']]

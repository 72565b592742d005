import pytest

from streamfilter.text import UnreadableError
from streamfilter.text.dates import is_date, parse_date


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("31/03/2026 7:05", "2026-03-31T07:05:00"),
        ("31/03/2026 12:05:09 AM", "2026-03-31T00:05:09"),
        ("31 March 2026, 3 pm", "2026-03-31T15:00:00"),
        ("Tue, 31 Mar 2026 10:00:00 GMT", "2026-03-31T10:00:00Z"),
        ("2026-03-31 10:00:00,25 +0530", "2026-03-31T10:00:00.25+05:30"),
        ("20260331T101500", "2026-03-31T10:15:00"),
        ("March 3rd, 2026", "2026-03-03"),
        ("3. März 2026", "2026-03-03"),
        ("2026年3月3日", "2026-03-03"),
        ("Jan-49", "1949-01-01"),
        ("03/2026", "2026-03-01"),
        ("2026M03", "2026-03-01"),
        ("Q3 2026", "2026-07-01"),
        ("31/12/2026 24:00", "2027-01-01T00:00:00"),
        ("2026/03/24:00:00", "2026-03-24T00:00:00"),
        ("2026W13T10:24:00z", "2026-03-23T10:24:00Z"),
        ("2026-W02", "2026-01-05"),
    ],
)
def test_spellings_of_a_time_become_iso_8601(text, expected):
    assert parse_date(text, "dmy") == expected


@pytest.mark.parametrize(
    "text", ["30/02/2026", "3 March", "03/04", "10:15", "1/3/2026 10:00 CST", "1/3/2026 25:00"]
)
def test_nothing_that_a_time_lacks_is_made_up(text):
    with pytest.raises(UnreadableError):
        parse_date(text, "dmy")


@pytest.mark.parametrize("text", ["2026", "20260331", "20260331-01", "2026-03-31_01"])
def test_what_may_be_a_number_or_an_id_is_no_evidence_of_dates(text):
    assert parse_date(text).startswith("2026-")
    assert not is_date(text)

import pytest

from streamfilter.errors import InputError
from streamfilter.text.durations import parse_period, parse_seconds


@pytest.mark.parametrize(
    ("text", "period", "seconds"),
    [
        ("250us", "250us", 0.00025),
        ("1.5s", "1500ms", 1.5),
        ("15 min", "15min", 900),
        ("2 Hours", "2h", 7200),
        ("daily", "1d", 86_400),
        ("14d", "2w", 1_209_600),
        ("12mo", "1y", 365.2425 * 86_400),
    ],
)
def test_a_period_and_an_option_take_the_same_spellings(text, period, seconds):
    assert (str(parse_period(text)), parse_seconds(text)) == (period, seconds)


@pytest.mark.parametrize(("text", "seconds"), [("90", 90), ("5m", 300), ("1.5d", 129_600)])
def test_an_option_also_takes_what_is_ambiguous_or_no_grid_as_a_period(text, seconds):
    assert parse_seconds(text) == seconds
    with pytest.raises(InputError):
        parse_period(text)


@pytest.mark.parametrize("text", ["", "0", "0s", "-1s", "m", "1M", "1b", "continuous", "1h30min", "9" * 400])
def test_an_option_refuses_what_has_no_clear_length(text):
    with pytest.raises(InputError, match="no duration"):
        parse_seconds(text)

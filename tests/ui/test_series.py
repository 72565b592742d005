"""The order of the list, and the bounds on what is kept."""

import tracemalloc

from streamfilter.ui import incidents, series
from streamfilter.ui.series import RECENT, Histories, History, Listing
from tests.ui.support import alert, result


def order(listing, query=""):
    return [row["series"] for row in listing.search(query, 10)[1]]


def test_rarity_ranks_before_the_p_value_and_a_surprise_fades():
    listing = Listing()
    scores = {"rare": {"rarity": 0.01}, "heavy": {"rarity": 0.3, "p_value": 1e-9}, "new": {"p_value": None}}
    for name, fields in (scores | {"plain": {"rarity": None, "p_value": 0.1}}).items():
        listing.add(name, result(name, 0, **fields), 0)
    for t in range(1, RECENT + 1):
        assert order(listing) == ["rare", "plain", "heavy", "new"]
        listing.add("rare", result("rare", t, rarity=0.9), 0)
    assert order(listing) == ["plain", "heavy", "rare", "new"]


def test_a_search_wants_every_word_in_any_case():
    listing = Listing()
    for name in ("Web-1/cpu", "web-1/disk", "db.1/cpu"):
        listing.add(name, result(name, 0), 0)
    assert (order(listing, "CPU web"), order(listing, "."), order(listing, "*")) == (
        ["Web-1/cpu"],
        ["db.1/cpu"],
        [],
    )


def test_only_a_revision_of_the_newest_period_changes_the_listed_reading():
    listing = Listing()
    for t, value, revision in ((1, 10, 0), (2, 20, 0), (1, 11, 1), (2, 21, 1)):
        listing.add("a", result("a", t, value, revision=revision), 0)
    [row] = listing.search("", 1)[1]
    assert (row["t"], row["readings"]) == ("2", [10, 21])


def test_a_series_takes_under_a_kilobyte_however_many_results_it_has():
    listing, one = Listing(), result("", "2026-03-01T00:00:00Z")
    tracemalloc.start()
    try:
        for _ in range(2 * RECENT):
            for number in range(500):
                listing.add(f"host-{number}/cpu", one, 0)
        held = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert held < 1000 * len(listing) == 500_000


def test_what_is_kept_is_bounded_and_the_newest_stays(monkeypatch):
    for name in ("MOST_SERIES", "MOST_RESULTS", "MOST_HISTORIES"):
        monkeypatch.setattr(series, name, 2)
    monkeypatch.setattr(incidents, "MOST_ALERTS", 2)
    listing, histories, history, alerts = Listing(), Histories(), History("a"), incidents.Alerts()
    for name in "abac":
        listing.add(name, result(name, 0), 0)
        histories.open(name)
    for offset in (5, 9, 9, 1, 7):
        history.add((offset, 0), {"t": offset})
    for name in "abc":
        alerts.add(alert(name, 0))
    assert order(listing) == list(histories) == ["a", "c"]
    assert (history.encoded(), history.partial) == ([b'{"t":7}', b'{"t":9}'], True)
    assert ([each["series"] for each in alerts.newest(9)], alerts.of("a")) == (["c", "b"], [])

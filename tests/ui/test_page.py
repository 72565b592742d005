"""The page in Chromium."""

from urllib.parse import parse_qs, urlsplit

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.deploy.support import program
from tests.ui.support import AWKWARD_IDS, alert, append, file_page, incidents, result, run_on

PATIENCE_MS = 60_000
expect.set_options(timeout=PATIENCE_MS)


@pytest.fixture(scope="module")
def browser():
    path = program("chromium", "chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=path)


@pytest.fixture
def tab(browser):
    """No script may fail, no policy be broken, and nothing be fetched from elsewhere."""
    context = browser.new_context(viewport={"width": 1280, "height": 800}, timezone_id="Asia/Tokyo")
    context.set_default_timeout(PATIENCE_MS)
    tab, faults, hosts = context.new_page(), [], set()
    tab.on("pageerror", faults.append)
    tab.on("console", lambda message: "Policy" in message.text and faults.append(message.text))
    tab.on("request", lambda request: hosts.add(urlsplit(request.url).hostname))
    yield tab
    context.close()
    assert (faults, hosts) == ([], {"127.0.0.1"})


def trace(tab, name):
    return tab.evaluate("name => document.getElementById('chart').data.find(each => each.name == name)", name)


def await_readings(tab, count):
    expect(tab.locator("#notes")).to_contain_text(f"{count} result")
    tab.locator("#chart .point").first.wait_for(state="attached")


def shown_range(tab):
    return tab.evaluate("document.getElementById('chart').layout.xaxis.range")


def drag_over_the_middle(tab):
    box = tab.locator("#chart").bounding_box()
    tab.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 120)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 0.6 * box["width"], box["y"] + 120, steps=4)
    tab.mouse.up()
    expect(tab.locator("#reset")).to_be_visible()


def minute(t):
    return f"2026-03-01T10:{t:02}:00"


def test_the_most_surprising_series_is_drawn_and_keeps_its_zoom_live_and_in_a_link(tab, tmp_path):
    wild = [result("wild", minute(t), t, gap=2 * (t == 12)) for t in range(30) if t not in (10, 11)]
    wild[-1]["p_value"] = 1e-9
    path = append(tmp_path / "out.jsonl", [result("calm", minute(0)), *wild])
    alerts = append(tmp_path / "alerts.jsonl", [alert("wild", minute(29), value=29, expected=3, rarity=1e-9)])
    letters = append(
        tmp_path / "letters.jsonl", [{"exception": "late", "message": "too old", "value": "<b>"}]
    )
    with file_page(path, alerts, letters) as page:
        tab.goto(page.url)
        await_readings(tab, 28)
        expect(tab.locator("#list bdi")).to_have_text(["wild", "calm"])
        expect(tab.locator("#alerts")).to_contain_text("read 29, expected 3")
        expect(tab.locator("#dead-letters .reason")).to_have_text("late1too old<b>")
        expect(tab.locator("#model")).to_contain_text("v1")
        assert trace(tab, "readings")["y"] == [row["value"][0] for row in wild]
        assert trace(tab, "estimate")["y"][8:12] == [8.5, 9.5, None, 12.5]
        assert trace(tab, "forecast")["x"] == [f"{minute(t)}.000" for t in (30, 31)]
        assert trace(tab, "forecast band")["y"] == [29.5, 33, 34, 28, 27, 29.5, None]
        assert trace(tab, "gaps")["x"][1:3] == [f"{minute(t)}.000" for t in (9, 12)]
        assert trace(tab, "alert starts")["x"] == [f"{minute(29)}.000"]

        drag_over_the_middle(tab)
        link, asked = tab.url, parse_qs(urlsplit(tab.url).query)
        zoom = [*asked["from"], *asked["to"]]
        assert minute(9) < zoom[0] < zoom[1] < minute(21)

        def is_zoomed():
            ends = [end.replace(" ", "T")[:19] for end in shown_range(tab)]
            return ends == [end[:19] for end in zoom]

        append(path, [result("wild", minute(30), 30)])
        await_readings(tab, 29)
        assert is_zoomed()
        tab.goto(link)
        await_readings(tab, 29)
        assert is_zoomed()
        tab.locator("#reset").click()
        expect(tab.locator("#reset")).to_be_hidden()
        assert shown_range(tab)[1].replace(" ", "T") > minute(32)
        drag_over_the_middle(tab)
        tab.locator("#chart").dblclick()
        expect(tab.locator("#reset")).to_be_hidden()


@pytest.mark.slow
def test_a_runs_alerts_are_explained_and_drawn_whole_at_any_width(tab, tmp_path):
    document, readings = incidents()
    path = run_on(tmp_path, [document], readings, "out.csv", "--alerts", alerts := tmp_path / "alerts.csv")

    def choose(name, words):
        tab.locator("#list bdi", has_text=name).click()
        expect(tab.locator("#firing")).to_contain_text(words)

    with file_page(path, alerts) as page:
        tab.goto(page.url)
        choose("disk", "forecast to pass 90 at 2026-03-02 02:1")
        crossing = trace(tab, "crossing")
        assert (crossing["y"], crossing["x"][0] < shown_range(tab)[1].replace(" ", "T")) == ([90], True)
        latest, forecast = page.series("disk")["latest"], trace(tab, "forecast")
        assert forecast["y"][0] + forecast["error_y"]["array"][0] == pytest.approx(latest["forecast_upper_1"])
        choose("fan", "no readings")
        start, end = trace(tab, "alerts")["x"][-4:-2]
        assert (start, end) == ("2026-03-02T01:45:00.000", "2026-03-02T01:49:00.000")
        choose("load", "read 34.")
        tab.set_viewport_size({"width": 360, "height": 700})
        tab.wait_for_function("() => document.querySelector('#chart svg').clientWidth < 360")
        chart, label = (tab.locator(each).last.bounding_box() for each in ("#chart", "#chart .annotation"))
        assert label["x"] + label["width"] <= chart["x"] + chart["width"]


@pytest.mark.slow
def test_ids_and_names_stay_text_and_fit_a_phone(tab, tmp_path):
    names, markup = [*AWKWARD_IDS, "x" * 1000], AWKWARD_IDS[4]
    rows = [result(name, 0, place, model=name, status=name[:20]) for place, name in enumerate(names)]
    path = append(
        tmp_path / "out.jsonl", [*rows, {"series": "two", "t": 0, "value_a": 1, f"value_{markup}": 2}]
    )
    alerts = append(tmp_path / "alerts.jsonl", [alert(name, 0, name) for name in names])
    tab.set_viewport_size({"width": 360, "height": 700})
    with file_page(path, alerts) as page:
        tab.goto(page.url)
        for place, name in enumerate(names):
            tab.locator("#list a").nth(sorted(names).index(name)).click()
            expect(tab.locator("#name")).to_have_js_property("textContent", name)
            assert parse_qs(urlsplit(tab.url).query)["series"] == [name]
            assert trace(tab, "readings")["y"] == [place]
            assert tab.locator("main img, main script, #chart a").count() == 0
            assert tab.evaluate("[window.ran, document.documentElement.scrollWidth]") == [None, 360]
        assert tab.locator("#series .heading").bounding_box()["height"] < 200
        tab.go_back()
        expect(tab.locator("#name")).to_have_js_property("textContent", names[-2])
        tab.locator("#search").fill("<SCRIPT")
        expect(tab.locator("#list bdi")).to_have_text([AWKWARD_IDS[3]])
        tab.goto(page.url + "?series=two")
        tab.locator("#values button", has_text=markup).click()
        expect(tab.locator("#tiles dd")).to_have_text("2")


@pytest.mark.slow
def test_the_list_shows_the_end_of_a_long_id(tab, tmp_path):
    name = "web-1.eu-west.example/disk/nvme0n1p2/used_percent"
    with file_page(append(tmp_path / "out.jsonl", [result(name, 0)])) as page:
        tab.goto(page.url)
        expect(shown := tab.locator("#list bdi")).to_have_text(name)
        cut = "each => each.scrollWidth > each.clientWidth || each.scrollHeight > each.clientHeight"
        assert not shown.evaluate(cut)


@pytest.mark.slow
def test_empty_loading_and_disconnected_states_say_what_to_do(tab, tmp_path):
    path = append(tmp_path / "out.jsonl", [])
    state, empty = tab.locator("#state"), tab.locator("#empty")
    with file_page(path) as page:
        tab.goto(page.url)
        expect(empty).to_contain_text("as soon as run writes them")
        expect(state).to_have_text("Waiting")
        expect(tab.locator("#alerts")).to_contain_text("--alerts FILE")
        loading = page.overview() | {"progress": 0.4}
        tab.route("**/api/overview*", lambda route: route.fulfill(json=loading))
        expect(state).to_have_text("Loading 40%")
        expect(empty).to_contain_text("Choose a series, or wait")
        tab.unroute_all(behavior="wait")
        append(path, [result("b", 0)])
        tab.goto(page.url + "?series=a")
        expect(empty).to_contain_text("Check its id")
        append(path, [result("a", 0)])
        await_readings(tab, 1)
    expect(state).to_have_text("Disconnected")
    expect(tab.locator("#notices")).to_contain_text("Start it again")
    for name in "ba":
        tab.locator("#list bdi", has_text=name).click()
        expect(empty).to_be_visible()
    expect(empty).to_contain_text("Not connected")
    append(path, [result("a", 1)])
    with file_page(path, address=urlsplit(page.url).netloc):
        expect(state).to_have_text("Live")
        await_readings(tab, 2)

import os
import shutil

import numpy as np
import pandas as pd
import pytest

from lagwise.report.page import MAKERS
from lagwise.report.sentences import number

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "chrome"))), None)
pytestmark = pytest.mark.skipif(
    CHROMIUM is None and not os.environ.get("CI"), reason="There is no Chromium on the PATH."
)
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
TARGET = "<i>$x^2$</i> %{y}"
IDS = [
    "</script><script>window.hacked=1</script>",
    "<img src=//localhost/x onerror=window.hacked=1>",
    "<a href='#'>%{x}</a> $\\alpha$ &amp; <!--",
    "__proto__",
]
WILD = 100


@pytest.fixture(scope="module")
def shops():
    """In the tens of millions, whose numbers are the widest, and across a change of the clocks."""
    random = np.random.default_rng(0)
    time = pd.date_range("2021-10-26 12:00", periods=120, freq="h", tz="Europe/Helsinki")
    values = 1e7 * np.arange(3, 7)[:, None] + random.normal(0, 1e5, (4, 120))
    values[:, WILD] *= 1.5
    return pd.DataFrame(
        {"shop": np.repeat(IDS, 120), "<b>when": np.tile(time, 4), TARGET: values.ravel()}
    )


@pytest.fixture(scope="module")
def fitted(small, shops):
    return small(horizon=12, quantiles=(0.9,)).fit(shops, TARGET, id="shop")


@pytest.fixture(scope="module")
def report(fitted, shops, tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "report.html"
    with pytest.MonkeyPatch.context() as patch:
        # The other pictures take long to draw, and no script touches them.
        patch.setattr("lagwise.report.page.MAKERS", MAKERS[:1])
        fitted.report(path, fitted.evaluate(shops, start=108))
    return path.as_uri()


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        chromium = driver.chromium.launch(
            executable_path=CHROMIUM, args=[*OFFLINE, "--disable-quic", "--disable-gpu"]
        )
        yield chromium
        chromium.close()


def cells_of(forecast, id):
    rows = forecast[forecast["id"] == id]
    numbers = rows.drop(columns=["id", "time", "step"]).map("{:,.0f}".format)
    return [
        [f"{time:%Y-%m-%d %H:%M}", point, quantile, f"{low} to {high}", f"{lower} to {higher}"]
        for time, (point, low, high, lower, higher, quantile) in zip(
            rows["time"], numbers.to_numpy(), strict=True
        )
    ]


def shown_cells(table):
    return table.evaluate(
        "t => [...t.tBodies[0].rows].map(r => [...r.cells].map(c => c.textContent))"
    )


def shown(page, name):
    """The chart's heading, once it has that name. A link takes a moment to act."""
    return page.locator("#shown", has_text=f"{name}:").text_content()


def x_range(page):
    return pd.DatetimeIndex([*map(pd.Timestamp, page.evaluate("chart.layout.xaxis.range"))])


def test_a_reader_picks_a_series_hovers_and_zooms(browser, report, fitted, shops):
    page = browser.new_page(viewport={"width": 1280, "height": 900}, timezone_id="America/Denver")
    requests, faults, forecast = [], [], fitted.predict()
    page.on("request", lambda request: requests.append(request.url))
    page.on("pageerror", faults.append)
    page.on("console", lambda message: faults.append(message.text))
    page.goto(report)
    page.wait_for_selector("body.live")
    assert not page.locator("#forecast img").is_visible()
    assert sorted(page.locator("#picker option").all_text_contents()) == sorted(IDS)

    def trace(name):
        return page.evaluate("name => chart.data.find(trace => trace.name === name)", name)

    for id in IDS[1:]:
        page.select_option("#picker", label=id)
        observed = shops[shops["shop"] == id][TARGET]
        assert page.text_content("#shown") == f"{id}: {TARGET}"
        assert shown_cells(page.locator("#values")) == cells_of(forecast, id)
        assert trace("observed")["y"] == pytest.approx(observed.tolist())
        assert trace("forecast")["y"] == pytest.approx(
            list(forecast.query("id == @id")["forecast"])
        )
        assert max(trace("anomaly")["y"]) == pytest.approx(observed.iloc[WILD])
    labels = page.evaluate("unpack('numbers').then(json => JSON.parse(json).labels)")
    assert all(f"2021-10-31 03:00 +0{hours}00" in labels for hours in (2, 3))
    assert trace("observed")["x"] == sorted(trace("observed")["x"])

    page.fill("#search", "ONERROR")
    assert page.locator("#picker option").all_text_contents() == [IDS[1]]
    page.locator("#series a", has_text=IDS[0]).click()
    assert shown(page, IDS[0]) == f"{IDS[0]}: {TARGET}"

    box, before = page.locator("#chart .nsewdrag").bounding_box(), x_range(page)
    middle = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + 0.985 * box["width"], middle)
    time, point, *_ = cells_of(forecast, IDS[0])[-1]
    assert page.text_content("#reading").startswith(f"{time}\nforecast: {point}")
    assert not page.locator("#chart .hoverlayer *").count()
    page.mouse.move(box["x"] + 0.5 * box["width"], middle)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], middle, steps=3)
    page.mouse.up()
    page.wait_for_selector("#chart .zoombox", state="detached")
    shares = (x_range(page) - before[0]) / (before[1] - before[0])
    assert list(shares) == pytest.approx([0.5, 0.75], abs=0.01)

    assert page.evaluate("window.hacked") is None
    assert [url for url in requests if not url.startswith("data:")] == [report]
    assert faults == []
    page.close()


def test_a_phone_with_no_scripts_has_a_picture_and_every_number_in_sight(browser, report, fitted):
    page = browser.new_page(viewport={"width": 390, "height": 800}, java_script_enabled=False)
    page.goto(report)
    assert page.locator("#forecast img").is_visible()
    assert not page.locator("#explorer").is_visible()
    page.click("#forecasts summary")
    tables = page.locator("#forecasts table").all()
    listed = {table.locator("caption").text_content(): shown_cells(table) for table in tables}
    assert listed == {id: cells_of(fitted.predict(), id) for id in IDS}
    # Each number's box: one that is broken over two lines has two.
    boxes = page.evaluate("""[...document.querySelectorAll("td")].flatMap(cell =>
        [...cell.textContent.matchAll(/[0-9][0-9,.]*/g)].map(number => {
            const range = document.createRange();
            range.setStart(cell.firstChild, number.index);
            range.setEnd(cell.firstChild, number.index + number[0].length);
            return [...range.getClientRects()].map(box => box.right);
        }))""")
    assert len(boxes) > 6 * 12 * 4
    assert all(len(rights) == 1 and rights[0] <= 390 for rights in boxes)
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    page.close()


NAMES = ["T101", "T10", "north/T1", "T100", "T2", "t2"]


@pytest.fixture(scope="module")
def months():
    random = np.random.default_rng(0)
    values = 100 + 20 * np.sin(np.arange(60) * np.pi / 6) + random.normal(0, 3, (len(NAMES), 60))
    values[0, 10] = np.nan
    time = np.tile(pd.date_range("2019-01-01", periods=60, freq="MS"), len(NAMES))
    return pd.DataFrame(
        {"item": np.repeat(NAMES, 60), "month": time, "weight": values.round().ravel()}
    )


@pytest.fixture(scope="module")
def items(small, months, tmp_path_factory):
    """A page with a warning, and its backtest."""
    path = tmp_path_factory.mktemp("page") / "report.html"
    forecaster = small(horizon=12).fit(months, "weight", id="item")
    backtest = forecaster.evaluate(months, start=48)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lagwise.report.page.MAKERS", MAKERS[:2])
        forecaster.report(path, backtest)
    return path.as_uri(), backtest


@pytest.fixture(scope="module")
def opened(browser, items):
    page = browser.new_page(viewport={"width": 390, "height": 720}, has_touch=True, is_mobile=True)
    page.goto(f"{items[0]}#series=T10")
    page.wait_for_selector("body.live")
    assert page.text_content("#shown") == "T10: weight"
    yield page
    page.close()


@pytest.fixture
def phone(opened):
    """One page serves all tests, since plotly is slow to load."""
    opened.fill("#search", "T10")
    return opened


def test_the_verdict_and_a_pointer_to_the_warnings_fit_a_phones_first_screen(phone):
    phone.evaluate("scrollTo(0, 0)")
    assert "than the best simple baseline" in phone.text_content("#verdict li")
    for part in ("#verdict", ".alert"):
        box = phone.locator(part).bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] <= 390
        assert 0 <= box["y"] < box["y"] + box["height"] <= 720
    assert phone.evaluate("document.documentElement.scrollWidth") == 390
    phone.tap(".alert")
    assert 0 <= phone.locator("#warnings h3").bounding_box()["y"] < 720


def test_a_tap_shows_the_tapped_value_and_leaves_the_axes_alone(phone, months):
    phone.tap("#zoom [name=in]")
    axes = "[chart.layout.xaxis.range, chart.layout.yaxis.range]"
    before, (left, right) = phone.evaluate(axes), x_range(phone)
    phone.locator("#chart").scroll_into_view_if_needed()
    box = phone.locator("#chart .nsewdrag").bounding_box()
    for row in months.query("item == 'T10'").iloc[[-12, -3, -3]].itertuples():
        x = box["x"] + box["width"] * ((row.month - left) / (right - left))
        phone.touchscreen.tap(x, box["y"] + box["height"] / 2)
        assert phone.inner_text("#reading") == f"{row.month:%Y-%m-%d}\nobserved: {row.weight:.0f}"
    phone.wait_for_timeout(400)  # In which plotly would settle on a double click.
    assert phone.locator("#reading").is_visible()
    assert phone.evaluate(axes) == before
    assert phone.inner_text("#zoom + p").startswith("Tap the chart")


def test_buttons_suit_a_finger_and_zoom_in_on_the_forecast(phone):
    boxes = [button.bounding_box() for button in phone.locator("#zoom button").all()]
    assert min(min(box["width"], box["height"]) for box in boxes) >= 44
    ranges = [x_range(phone)]
    for _ in range(4):
        phone.tap("#zoom [name=in]")
        ranges.append(x_range(phone))
    assert all(left < pd.Timestamp("2024-01-01") < right for left, right in ranges)
    assert ranges[2][1] > pd.Timestamp("2024-12-01")
    assert np.diff(ranges[4]) / np.diff(ranges[0]) == pytest.approx(1 / 16)
    phone.tap("#zoom [name=reset]")
    assert abs(x_range(phone) - ranges[0]).max() < pd.Timedelta("1s")


def test_a_search_finds_the_whole_name_first_and_shows_its_own_error(phone, items):
    errors = items[1].scores_by("id").set_index("id")["mase"]
    for typed, name in {"t10": "T10", "T1 ": "north/T1", "t2": "t2", "T2": "T2"}.items():
        phone.fill("#search", typed)
        assert phone.text_content("#shown") == f"{name}: weight"
        assert phone.inner_text("#own b") == number(errors[name])
    phone.fill("#search", "T7")
    assert phone.locator("#unmatched").is_visible()
    assert not any(phone.locator(part).is_visible() for part in ("#chart", "#values", "#own"))
    phone.fill("#search", "")
    median = errors.sort_values().index[len(NAMES) // 2]
    assert phone.text_content("#shown") == f"{median}: weight"
    assert "median" in phone.inner_text("#why")
    assert phone.text_content("#drivers h3") == f"Drivers of series “{median}”"


def test_each_series_has_a_link_and_a_sketch(phone):
    line = phone.locator("#series tr", has_text="north/T1")
    line.scroll_into_view_if_needed()
    # The forecast's line starts at the last value.
    assert len(line.locator("polyline").last.get_attribute("points").split()) == 13
    line.locator("a").tap()
    assert shown(phone, "north/T1") == "north/T1: weight"
    assert phone.url.endswith("#series=north/T1")


@pytest.mark.parametrize("width", [390, 700])
def test_no_heading_is_broken_and_no_short_table_is_cut(phone, width):
    phone.set_viewport_size({"width": width, "height": 720})
    broken = phone.evaluate("""[...document.querySelectorAll("thead th")].flatMap(cell =>
        [...cell.textContent.matchAll(/[a-z]+/g)].filter(word => {
            const range = document.createRange();
            range.setStart(cell.firstChild, word.index);
            range.setEnd(cell.firstChild, word.index + word[0].length);
            return range.getClientRects().length > 1;
        }))""")
    cut = phone.locator("div:has(> #values)").evaluate("box => box.scrollHeight - box.clientHeight")
    phone.set_viewport_size({"width": 390, "height": 720})
    assert (broken, cut) == ([], 0)

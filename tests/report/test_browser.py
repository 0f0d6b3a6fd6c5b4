import os
import shutil

import numpy as np
import pandas as pd
import pytest

from lagwise.report.page import MAKERS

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

    def x_range():
        return pd.DatetimeIndex([*map(pd.Timestamp, page.evaluate("chart.layout.xaxis.range"))])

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
    labels = " ".join(trace("observed")["text"])
    assert all(f"2021-10-31 03:00 +0{hours}00" in labels for hours in (2, 3))

    page.fill("#search", "ONERROR")
    assert page.locator("#picker option").all_text_contents() == [IDS[1]]
    page.locator("#series a", has_text=IDS[0]).click()
    assert page.text_content("#shown") == f"{IDS[0]}: {TARGET}"

    box, before = page.locator("#chart .nsewdrag").bounding_box(), x_range()
    middle = box["y"] + box["height"] / 2
    page.mouse.move(box["x"] + 0.985 * box["width"], middle)
    time, point, *_ = cells_of(forecast, IDS[0])[-1]
    assert f"{time}forecast: {point}" in page.text_content("#chart .hovertext")
    page.mouse.move(box["x"] + 0.5 * box["width"], middle)
    page.mouse.down()
    page.mouse.move(box["x"] + 0.75 * box["width"], middle, steps=3)
    page.mouse.up()
    page.wait_for_selector("#chart .zoombox", state="detached")
    shares = (x_range() - before[0]) / (before[1] - before[0])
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

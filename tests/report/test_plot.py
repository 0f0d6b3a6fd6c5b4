import base64
import io

import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib import rc_context
from matplotlib.dates import date2num, num2date
from matplotlib.figure import Figure
from nbclient import NotebookClient
from PIL import Image

from lagwise import Forecaster, LagwiseError
from lagwise.report.forecast_charts import places, time_axis
from lagwise.report.style import (
    FONTS,
    HALF_WIDTH,
    MUTED,
    new_axes,
    report_style,
)
from planted import many_series


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


@pytest.fixture(scope="module")
def shops():
    table = many_series([70, 70, 70]).replace({"unique_id": {"s0": 10, "s1": 11, "s2": 12}})
    table.loc[130, "y"] *= 20
    return table


@pytest.fixture(scope="module")
def fitted(small, shops):
    return small(model="knn", selector="none").fit(shops)


def test_plot_draws_one_series_with_its_anomalies(fitted, shops):
    drawn, expected = lines(fitted.plot(11)), fitted.predict().query("id == 11")
    np.testing.assert_allclose(drawn["observed"].get_ydata(), shops["y"][80:140])
    np.testing.assert_allclose(drawn["forecast"].get_ydata(), expected["forecast"])
    assert [date2num(shops["ds"][130]), shops["y"][130]] in drawn["anomaly"].get_xydata().tolist()
    assert fitted.plot().get_title("left") == "Series 10"


def test_plot_draws_on_given_axes_which_then_take_dates(fitted):
    day = pd.Timestamp("2023-02-01")
    left, right = Figure().subplots(1, 2)
    assert fitted.plot("12", ax=right) is right
    assert "forecast" in lines(right)
    assert not left.lines
    assert right.set_xlim(left=day)[0] == date2num(day)


def test_plot_names_what_it_lacks(fitted, small, table, caplog):
    with pytest.raises(LagwiseError, match="there is no id 13"):
        fitted.plot(13)
    with pytest.raises(LagwiseError, match="one matplotlib Axes"):
        fitted.plot(ax=Figure())
    table = table.assign(price=np.arange(300) % 7)
    forecaster = small().fit(table[:-3], "y", known="price")
    assert "forecast" not in lines(forecaster.plot())
    assert "needs the future values of 'price'" in caplog.text
    assert "forecast" in lines(forecaster.plot(future=table[-3:].drop(columns="y")))


def test_a_notebook_shows_pictures_and_a_summary(fitted, tmp_path, monkeypatch):
    fitted.save(tmp_path / "model.lagwise")
    for name in ("IPYTHONDIR", "JUPYTER_RUNTIME_DIR", "JUPYTER_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path))
    sources = [
        "from lagwise import Forecaster\nf = Forecaster.load('model.lagwise')\nf",
        "f.plot()",
        "figures = f.figures()\nfigures['explanation']",
        "figures",
    ]
    notebook = nbformat.v4.new_notebook(cells=[*map(nbformat.v4.new_code_cell, sources)])
    NotebookClient(notebook, kernel_name="python3", timeout=120).execute(cwd=tmp_path)
    summary, *pictures, gallery = (cell.outputs[-1].data for cell in notebook.cells)
    assert summary["text/plain"].startswith("Forecaster of 'y'\n  data      daily, 3 series\n")
    assert fitted.choices_[0] in summary["text/plain"]
    for shown in pictures:
        image = Image.open(io.BytesIO(base64.b64decode(shown["image/png"])))
        red, _, blue = np.asarray(image.convert("RGB"), dtype=int).transpose(2, 0, 1)
        assert (blue > red + 50).sum() > 100
    assert gallery["text/html"].count("<img") == 3


def test_the_settings_are_still_what_repr_gives(fitted):
    unfitted = Forecaster(**fitted.get_params())
    assert repr(fitted) == str(unfitted) == repr(unfitted)


def seen(axis):
    low, high = axis.get_view_interval()
    labels = zip(axis.get_ticklabels(), axis.get_ticklocs(), strict=True)
    return {at: label for label, at in labels if low <= at <= high}


@pytest.mark.parametrize(
    ("low", "high", "first"),
    [
        (34e6, 36e6, "34M"),
        (35_000_000, 35_000_010, "35,000,000"),
        (-2e12, 2e12, "-2T"),
        (2020, 2025, "2020"),
        (1000.001, 1000.002, "1000.001"),
        (1e-7, 2e-7, "1e-07"),
        (1e20, 1.001e20, "1e+20"),
    ],
)
def test_each_number_on_an_axis_is_its_whole_value(low, high, first):
    with report_style():
        axes = new_axes(HALF_WIDTH)
    axes.set_ylim(low, high)
    texts = {at: label.get_text() for at, label in seen(axes.yaxis).items()}
    assert next(iter(texts.values())) == first
    plain = str.maketrans({",": "", "M": "e6", "T": "e12"})
    read = [float(text.translate(plain)) for text in texts.values()]
    assert read == pytest.approx(list(texts), rel=0, abs=1e-6 * (high - low))
    assert axes.yaxis.get_major_formatter().get_offset() == ""


@pytest.mark.parametrize(
    ("start", "end", "form"),
    [
        ("2024-11-04", "2024-12-03", "%d\n%b"),
        ("2024-12-27", "2025-01-04", "%d\n%b"),
        ("2024-06-01", "2025-03-01", "%b\n%Y"),
        ("2024-12-30 20:00", "2025-01-01 09:00", "%H:%M\n%d %b"),
    ],
)
def test_each_date_is_read_with_the_line_under_it_and_the_year(fitted, start, end, form):
    times = pd.DatetimeIndex([start, end], tz="Asia/Tokyo")
    with report_style():
        axes = new_axes(HALF_WIDTH)
    axes.plot(places(times), [0, 1])
    time_axis(axes, times, fitted.schema_)
    labels = seen(axes.xaxis)
    assert len(labels) > 2
    for at, label in labels.items():
        time = pd.Timestamp(num2date(at)).tz_convert("Asia/Tokyo")
        assert label.get_text() == time.strftime(form)
    corner = axes.xaxis.get_major_formatter().get_offset()
    assert corner == ("" if "%Y" in form else str(time.year))
    boxes = [label.get_window_extent() for label in labels.values()]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_a_figure_keeps_its_lettering_when_it_is_drawn_later(fitted):
    axes = fitted.plot()
    with rc_context({"font.size": 30, "font.family": "serif"}):
        axes.figure.draw_without_rendering()
        texts = [*axes.get_xticklabels(), *axes.get_yticklabels(), axes.xaxis.offsetText]
    assert {text.get_fontsize() for text in texts} == {9.5}
    assert {text.get_color() for text in texts} == {MUTED}
    assert all(line.get_visible() for line in axes.get_ygridlines())
    assert all(text.get_fontfamily() == FONTS for text in texts)

"""The report: its figures, and one HTML file with all that it needs. The template has its prose."""

import base64
import io
from collections.abc import Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from importlib.resources import files

import numpy as np
from jinja2 import StrictUndefined, Template
from matplotlib.figure import Figure
from PIL import Image

from lagwise import __version__
from lagwise.report import explorer, sentences, summary
from lagwise.report.accuracy_charts import accuracy_charts
from lagwise.report.findings import Findings
from lagwise.report.forecast_charts import driver_chart, forecast_chart
from lagwise.report.input_charts import (
    derivative_charts,
    error_by_inputs_chart,
    error_path_charts,
    input_maps,
    sensitivity_charts,
)
from lagwise.report.style import HALF_WIDTH, lay_out, report_style

# A maker yields no chart if it has nothing to show.
MAKERS = (
    forecast_chart,
    driver_chart,
    input_maps,
    error_path_charts,
    error_by_inputs_chart,
    accuracy_charts,
    sensitivity_charts,
    derivative_charts,
)
# The page opens with these, so it draws them narrow. On a phone, wide ones scroll sideways.
OPENING = ("forecast", "explanation")
# Paler channels are those of the background, which a palette averages with the colours near it.
NEARLY_WHITE = 250


class NotebookFigures(dict[str, Figure]):
    """Figures by name, which a notebook shows as pictures."""

    def _repr_html_(self) -> str:
        return "".join(
            f'<p><code>{name}</code><br><img alt="{name}" src="{Picture(figure).uri}" '
            f'style="width: {figure.get_figwidth()}in"></p>'
            for name, figure in self.items()
        )


@report_style()
def figures(findings: Findings, narrow: Collection[str] = ()) -> dict[str, Figure]:
    drawn = NotebookFigures(chart for make in MAKERS for chart in make(findings))
    for name, figure in drawn.items():
        if name in narrow:
            figure.set_figwidth(HALF_WIDTH)
        lay_out(figure)
    return drawn


class Picture:
    """A figure's pixels."""

    def __init__(self, figure: Figure) -> None:
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())  # type: ignore[attr-defined]
        self.image = Image.fromarray(pixels).convert("RGB")

    @cached_property
    def png(self) -> bytes:
        """With a palette, the file is a third of the size and sooner written."""
        image = self.image.quantize(method=Image.Quantize.FASTOCTREE)
        image.putpalette([255 if c > NEARLY_WHITE else c for c in image.getpalette() or ()])
        image.save(file := io.BytesIO(), "png", compress_level=3)
        return file.getvalue()

    @property
    def uri(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


@dataclass(frozen=True)
class Report:
    """The page, and its pictures by name, so that TensorBoard needs no second drawing."""

    html: str
    pictures: dict[str, Picture]

    @classmethod
    def of(cls, findings: Findings) -> "Report":
        pictures = {}
        # Packing needs no interpreter, so a second core does it while this one draws.
        with ThreadPoolExecutor(1) as pool:
            plotly = pool.submit(explorer.plotly_script)
            for name, figure in figures(findings, OPENING).items():
                pictures[name] = Picture(figure)
                pool.submit(getattr, pictures[name], "png")
        source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
        template = Template(
            source, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        html = template.render(
            findings=findings,
            pictures=pictures,
            table=explorer.ForecastTable(findings),
            plotly=plotly.result(),
            script=explorer.page_script(),
            words=sentences,
            summary=summary,
            series_lines=explorer.series_lines,
            longest_word=_longest_word,
            today=date.today(),
            version=__version__,
        )
        return cls(html, pictures)


def _longest_word(rows: list[list[str]], first: int) -> int:
    """A column of a table on a phone is no narrower, so that no number is cut or broken."""
    return max(len(word) for row in rows for cell in row[first:] for word in cell.split())

"""The report: its charts by section, as figures or in one HTML file with all that it needs."""

import base64
import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.resources import files
from itertools import chain
from typing import Any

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
from lagwise.report.style import Chart, narrow_for_phones, report_style

# A maker yields no chart if it has nothing to show.
MAKERS = {
    "forecast": (forecast_chart,),
    "drivers": (driver_chart,),
    "inputs": (error_by_inputs_chart, input_maps, error_path_charts),
    "accuracy": (accuracy_charts,),
    "sensitivity": (sensitivity_charts, derivative_charts),
}


class NotebookFigures(dict[str, Any]):
    """Figures by name, which a notebook shows as pictures."""

    def _repr_html_(self) -> str:
        html = ""
        for name, figure in self.items():
            png, size = figure._repr_png_()
            image = f'<img alt="{name}" width="{size["width"]}" src="{png_uri(png)}">'
            html += f"<p><code>{name}</code><br>{image}</p>"
        return html


@report_style()
def charts(findings: Findings) -> dict[str, list[Chart]]:
    return {
        section: [chart for make in makers for chart in make(findings)]
        for section, makers in MAKERS.items()
    }


def figures(findings: Findings) -> dict[str, Figure]:
    sections = charts(findings).values()
    return NotebookFigures({chart.name: chart.figure for section in sections for chart in section})


def png_uri(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"


@dataclass(frozen=True)
class Picture:
    """A PNG file, with its size in pixels."""

    png: bytes
    width: int
    height: int

    @classmethod
    def of(cls, figure: Figure) -> "Picture":
        """With a palette, the file is a third of the size and sooner written."""
        figure.canvas.draw()
        pixels = np.asarray(figure.canvas.buffer_rgba())  # type: ignore[attr-defined]
        image = Image.fromarray(pixels).convert("RGB").quantize(method=Image.Quantize.FASTOCTREE)
        # The background's colour is averaged with those near it, and would show against the page.
        palette = np.reshape(image.getpalette() or [], (-1, 3))
        palette[np.asarray(image)[0, 0]] = 255
        image.putpalette(palette.ravel().tolist())
        file = io.BytesIO()
        image.save(file, "png", compress_level=3)
        return cls(file.getvalue(), *image.size)

    @property
    def uri(self) -> str:
        return png_uri(self.png)


@dataclass(frozen=True)
class Report:
    """The page, and its pictures by name, so that TensorBoard needs no second drawing."""

    html: str
    pictures: dict[str, Picture]

    @classmethod
    def of(cls, findings: Findings) -> "Report":
        with ThreadPoolExecutor(1) as pool:
            # Packing needs no interpreter, so a second core does it meanwhile.
            plotly = pool.submit(explorer.plotly_script)
            sections = charts(findings)
        pictures, narrow = {}, {}
        for chart in chain(*sections.values()):
            pictures[chart.name] = Picture.of(chart.figure)
            if chart.layout == "full":
                narrow_for_phones(chart.figure)
                narrow[chart.name] = Picture.of(chart.figure)
        source = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
        template = Template(
            source, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        html = template.render(
            findings=findings,
            sections=sections,
            pictures=pictures,
            narrow=narrow,
            table=explorer.ForecastTable(findings),
            plotly=plotly.result(),
            script=explorer.page_script(),
            words=sentences,
            summary=summary,
            series=explorer.series_lines(findings) if findings.many else [],
            longest_word=_longest_word,
            version=__version__,
        )
        return cls(html, pictures)


def _longest_word(rows: list[list[str]], first: int) -> int:
    """A column of a table on a phone is no narrower, so that no number is cut or broken."""
    return max(len(word) for row in rows for cell in row[first:] for word in cell.split())

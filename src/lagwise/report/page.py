"""The report as one HTML file, with its pictures and scripts inside."""

import io
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.resources import files
from itertools import chain

import numpy as np
from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure
from PIL import Image

from lagwise import __version__
from lagwise.report import explorer, sentences, summary
from lagwise.report.accuracy import NAMES, Accuracy
from lagwise.report.findings import Findings
from lagwise.report.gallery import charts, png_uri
from lagwise.report.style import narrow_for_phones
from lagwise.report.tables import ForecastTable, series_lines
from lagwise.report.totals import totals_table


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
        table = ForecastTable(findings, explorer.explored(findings))
        pictures, narrow = {}, {}
        for chart in chain(*sections.values()):
            pictures[chart.name] = Picture.of(chart.figure)
            if chart.layout == "full":
                narrow_for_phones(chart.figure)
                narrow[chart.name] = Picture.of(chart.figure)
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
        html = environment.from_string(template).render(
            findings=findings,
            sections=sections,
            pictures=pictures,
            narrow=narrow,
            table=table,
            numbers=explorer.chart_data(table),
            plotly=plotly.result(),
            script=explorer.page_script(),
            words=sentences,
            summary=summary,
            totals_table=totals_table,
            series=series_lines(findings) if findings.many else [],
            longest_word=_longest_word,
            score_rows=_score_rows,
            version=__version__,
        )
        return cls(html, pictures)


def _score_rows(accuracy: Accuracy, target: str) -> list[list[str]]:
    rows = []
    for method in accuracy.methods:
        scores = accuracy.scores(method, target)["overall"]
        rows.append(
            [NAMES[method], *(sentences.number(scores.get(name)) for name in accuracy.headers)]
        )
    return rows


def _longest_word(rows: list[list[str]], first: int) -> int:
    """A column of a table on a phone is no narrower, so that no number is cut or broken."""
    return max(len(word) for row in rows for cell in row[first:] for word in cell.split())

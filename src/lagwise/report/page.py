"""The report as one HTML file, with its pictures inside."""

import base64
import io
from dataclasses import dataclass
from importlib.resources import files

from jinja2 import Environment, StrictUndefined
from matplotlib.figure import Figure

from lagwise import __version__
from lagwise.report import sentences
from lagwise.report.accuracy import NAMES
from lagwise.report.findings import Findings
from lagwise.report.gallery import charts
from lagwise.report.style import HALF_WIDTH, Chart

DOTS_PER_INCH = 150


@dataclass(frozen=True)
class Picture:
    """A PNG file, with its size in pixels."""

    png: bytes
    width: int
    height: int

    @classmethod
    def of(cls, figure: Figure) -> "Picture":
        file = io.BytesIO()
        figure.savefig(file, format="png", dpi=DOTS_PER_INCH, facecolor="white")
        width, height = (figure.get_size_inches() * DOTS_PER_INCH).astype(int).tolist()
        return cls(file.getvalue(), width, height)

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
        sections = charts(findings)
        every = [chart for own in sections.values() for chart in own]
        pictures = {chart.name: Picture.of(chart.figure) for chart in every}
        narrow = {chart.name: _for_phones(chart) for chart in every if chart.layout == "full"}
        environment = Environment(
            autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
        )
        template = files(__package__).joinpath("page.html.jinja").read_text(encoding="utf-8")
        html = environment.from_string(template).render(
            findings=findings,
            sections=sections,
            pictures=pictures,
            narrow=narrow,
            words=sentences,
            method_names=NAMES,
            version=__version__,
        )
        return cls(html, pictures)


def _for_phones(chart: Chart) -> Picture:
    """Shrinking the wide picture would shrink its lettering too."""
    chart.figure.set_figwidth(HALF_WIDTH)
    return Picture.of(chart.figure)

"""Figures that show in a notebook. matplotlib's own do so only once pyplot has been used."""

import base64
import io
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

CSS_PIXELS_PER_INCH = 96


class ShownFigure(Figure):
    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        file = io.BytesIO()
        self.savefig(file, format="png", dpi="figure")
        return file.getvalue(), {"width": round(CSS_PIXELS_PER_INCH * self.get_figwidth())}


class ShownAxes(Axes):
    def _repr_png_(self) -> Any:
        return self.figure._repr_png_()  # type: ignore[union-attr]


class ShownFigures(dict[str, Any]):
    """Figures by name."""

    def _repr_html_(self) -> str:
        return "".join(_html(name, *figure._repr_png_()) for name, figure in self.items())


def _html(name: str, png: bytes, size: dict[str, int]) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return (
        f'<p><code>{name}</code><br><img alt="{name}" width="{size["width"]}" src="{source}"></p>'
    )

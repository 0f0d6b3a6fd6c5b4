"""A canvas that sets each text once. Figures share most of theirs, and setting them is slow."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.font_manager import FontProperties

REMEMBERED_TEXTS = 1024


class Canvas(FigureCanvasAgg):
    def get_renderer(self) -> RendererAgg:
        # matplotlib knows when a new one is due, but takes no class for it.
        renderer = super().get_renderer()
        renderer.__class__ = _Renderer
        return renderer


class _Renderer(RendererAgg):
    def get_text_width_height_descent(
        self, s: str, prop: FontProperties, ismath: Any
    ) -> tuple[float, float, float]:
        return _measured(s, prop.copy(), ismath, self.dpi)

    def draw_text(
        self,
        gc: Any,
        x: float,
        y: float,
        s: str,
        prop: FontProperties,
        angle: float,
        ismath: Any = False,
        mtext: Any = None,
    ) -> None:
        if ismath or angle:
            super().draw_text(gc, x, y, s, prop, angle, ismath, mtext)
            return
        pixels, margin = _stamp(s, prop.copy(), gc.get_rgb(), self.dpi)
        # A text's y counts from the top, and an image's from the bottom.
        self.draw_image(gc, round(x) - margin, self.height - round(y) - margin, pixels)


@lru_cache(REMEMBERED_TEXTS)
def _measured(text: str, font: FontProperties, ismath: Any, dpi: float) -> Any:
    return RendererAgg(1, 1, dpi).get_text_width_height_descent(text, font, ismath)


@lru_cache(REMEMBERED_TEXTS)
def _stamp(text: str, font: FontProperties, colour: Any, dpi: float) -> tuple[np.ndarray, int]:
    """Its pixels from the bottom up, and the margin to the left of and below its baseline."""
    width, height, _ = _measured(text, font, False, dpi)
    margin = math.ceil(font.get_size_in_points() * dpi / 72)
    renderer = RendererAgg(math.ceil(width) + 2 * margin, math.ceil(height) + 2 * margin, dpi)
    gc = renderer.new_gc()
    gc.set_foreground(colour)
    renderer.draw_text(gc, margin, renderer.height - margin, text, font, 0)
    return np.array(renderer.buffer_rgba())[::-1].copy(), margin

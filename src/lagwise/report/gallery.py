"""Which charts a report has, in which sections. A maker yields none if it has nothing to show."""

import base64
from typing import Any

from matplotlib.figure import Figure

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
from lagwise.report.style import Chart, report_style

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

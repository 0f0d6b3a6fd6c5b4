"""Which charts a report has, in which sections. A maker yields none if it has nothing to show."""

from matplotlib.figure import Figure

from lagwise.report.calibration_chart import calibration_chart
from lagwise.report.driver_chart import driver_chart
from lagwise.report.error_charts import error_by_step_chart, series_charts
from lagwise.report.findings import Findings
from lagwise.report.forecast_charts import forecast_chart, held_out_chart
from lagwise.report.input_maps import input_maps
from lagwise.report.notebook import ShownFigures
from lagwise.report.selection_charts import error_by_inputs_chart, error_path_charts
from lagwise.report.sensitivity_charts import sensitivity_charts
from lagwise.report.style import Chart

MAKERS = {
    "forecast": (forecast_chart,),
    "drivers": (driver_chart,),
    "inputs": (error_by_inputs_chart, input_maps, error_path_charts),
    "accuracy": (error_by_step_chart, calibration_chart, held_out_chart, series_charts),
    "sensitivity": (sensitivity_charts,),
}


def charts(findings: Findings) -> dict[str, list[Chart]]:
    return {
        section: [chart for make in makers for chart in make(findings)]
        for section, makers in MAKERS.items()
    }


def figures(findings: Findings) -> dict[str, Figure]:
    return ShownFigures({one.name: one.figure for own in charts(findings).values() for one in own})

"""Sixteen tasks of three public leaderboards. docs/benchmarks.md says where their data is from."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

PEERS = ("statistical", "TiRex", "pretrained")
# The quantiles that `held` reads.
FINE = np.arange(1, 50) / 50


def held(forecasts: pd.DataFrame, truth: pd.Series) -> pd.Series:
    """100 where the 80% interval held the truth, and 0 where not.

    A whole number can equal many quantiles, and counts by the share of them inside the interval.
    """
    quantiles = forecasts.filter(like="quantile_")
    first, last = quantiles.lt(truth, axis=0).sum(axis=1), quantiles.le(truth, axis=0).sum(axis=1)
    inside = (last.clip(upper=44) - first.clip(lower=5) + 1).clip(lower=0)
    return 100 * inside / (last - first + 1)


@dataclass(frozen=True)
class SuiteTask:
    """The test is each series' last `windows` stretches of `horizon` rows.

    `mase` and `wql` hold the published scores of PEERS, and `alone` the MASE of the average of
    AutoETS and AutoTheta on single series. Unless `pooled`, the windows' scores are averaged.
    A WQL that was published under another definition is NaN.
    """

    name: str
    horizon: int
    season: int
    windows: int
    mase: tuple[float, float, float]
    wql: tuple[float, float, float]
    alone: float | None = None
    known: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    origin: str = "observed"
    pooled: bool = True


TASKS = (
    SuiteTask(
        "m3_yearly", 6, 1, 1, (2.6099, 2.7099, 2.6971), (0.12773, 0.12643, 0.12341), alone=2.9055
    ),
    SuiteTask(
        "m3_quarterly", 8, 4, 1, (1.1186, 1.1542, 1.1510), (0.07017, 0.06992, 0.06992), alone=0.9422
    ),
    SuiteTask(
        "m3_monthly", 18, 12, 1, (0.8547, 0.8308, 0.8308), (0.09313, 0.0899, 0.08872), alone=0.8881
    ),
    SuiteTask("cif_2016", 12, 12, 1, (0.8961, 0.9270, 0.9270), (0.01508, 0.01074, 0.01074)),
    SuiteTask("hospital", 12, 12, 1, (0.7610, 0.7559, 0.7049), (0.0532, 0.05071, 0.04455)),
    SuiteTask("car_parts", 12, 12, 1, (0.8678, 0.8469, 0.8104), (0.96796, 0.99518, 0.89897)),
    SuiteTask("nn5_weekly", 8, 1, 1, (0.9306, 0.9111, 0.8649), (0.08443, 0.08331, 0.07947)),
    SuiteTask(
        "walmart",
        39,
        1,
        1,
        (1.2474, 0.8862, 0.8167),
        (0.13198, 0.08498, 0.07393),
        known=(
            "Temperature",
            "Fuel_Price",
            "MarkDown1",
            "MarkDown2",
            "MarkDown3",
            "MarkDown4",
            "MarkDown5",
            "CPI",
            "Unemployment",
            "IsHoliday",
        ),
        static=("Store", "Dept", "Type", "Size"),
        origin="end",
        pooled=False,
    ),
    SuiteTask(
        "hierarchical_sales_daily",
        28,
        7,
        10,
        (0.7736, 0.6854, 0.6814),
        (0.69154, 0.55561, 0.55561),
        pooled=False,
    ),
    SuiteTask("us_births_daily", 30, 1, 20, (0.4233, 0.4425, 0.3032), (0.02189, 0.023, 0.01545)),
    SuiteTask("m4_hourly", 48, 24, 1, (1.0300, 0.7222, 0.6161), (0.0337, 0.02016, 0.01139)),
    SuiteTask(
        "epf_de",
        24,
        24,
        20,
        (1.3821, 1.2971, 0.5607),
        (0.48822, 0.46845, 0.21879),
        known=("Ampirion Load Forecast", "PV+Wind Forecast"),
        pooled=False,
    ),
    SuiteTask(
        "bizitobs_application", 60, 360, 15, (1.11, 1.2051, 0.8121), (0.00987, 0.01146, 0.00901)
    ),
    SuiteTask(
        "restaurant", 30, 1, 1, (0.6931, 0.6779, 0.669), (0.26199, 0.25477, 0.24559), origin="end"
    ),
    SuiteTask(
        "jena_weather_hourly", 48, 24, 19, (0.6478, 0.5236, 0.508), (0.07936, 0.04081, 0.0402)
    ),
    SuiteTask(
        "uci_air_quality_hourly",
        168,
        24,
        20,
        (1.2992, 1.1062, 1.0206),
        (math.nan,) * 3,
        known=("AH", "RH", "T"),
        origin="end",
        pooled=False,
    ),
)

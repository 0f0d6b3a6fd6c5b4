"""Twelve tasks of three public leaderboards. docs/benchmarks.md says where their data is from."""

from dataclasses import dataclass

PEERS = ("statistical", "TiRex", "pretrained")


@dataclass(frozen=True)
class SuiteTask:
    """The test is each series' last `windows` stretches of `horizon` rows.

    `published` holds the MASE of each of PEERS, and `alone` that of the average of AutoETS and
    AutoTheta on single series. Unless errors are `pooled`, the windows' scores are averaged.
    """

    name: str
    horizon: int
    season: int
    windows: int
    published: tuple[float, float, float]
    alone: float | None = None
    known: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    origin: str = "observed"
    pooled: bool = True


TASKS = (
    SuiteTask("m3_yearly", 6, 1, 1, (2.6099, 2.7099, 2.6971), alone=2.9055),
    SuiteTask("m3_quarterly", 8, 4, 1, (1.1186, 1.1542, 1.1510), alone=0.9422),
    SuiteTask("m3_monthly", 18, 12, 1, (0.8547, 0.8308, 0.8308), alone=0.8881),
    SuiteTask("cif_2016", 12, 12, 1, (0.8961, 0.9270, 0.9270)),
    SuiteTask("hospital", 12, 12, 1, (0.7610, 0.7559, 0.7049)),
    SuiteTask("car_parts", 12, 12, 1, (0.8678, 0.8469, 0.8104)),
    SuiteTask("nn5_weekly", 8, 1, 1, (0.9306, 0.9111, 0.8649)),
    SuiteTask(
        "walmart",
        39,
        1,
        1,
        (1.2474, 0.8862, 0.8167),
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
    SuiteTask("hierarchical_sales_daily", 28, 7, 10, (0.7736, 0.6854, 0.6814), pooled=False),
    SuiteTask("us_births_daily", 30, 1, 20, (0.4233, 0.4425, 0.3032)),
    SuiteTask("m4_hourly", 48, 24, 1, (1.0300, 0.7222, 0.6161)),
    SuiteTask(
        "epf_de",
        24,
        24,
        20,
        (1.3821, 1.2971, 0.5607),
        known=("Ampirion Load Forecast", "PV+Wind Forecast"),
        pooled=False,
    ),
)

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.app.cli.main import main
from lagwise.core.notices import Notice, gathered
from planted import daily_series, linear

TABLE = daily_series(np.random.default_rng(0).poisson(9, (30, 63)))
TABLE = TABLE.assign(price=np.random.default_rng(1).random(len(TABLE)))
AHEAD = TABLE["day"] > TABLE["day"].max() - pd.Timedelta(days=3)
PAST, PLAN = TABLE[~AHEAD], TABLE[AHEAD & (TABLE["store"] == "east")].drop(columns="y")


def test_notices_of_one_topic_are_counted_once():
    template = "{rows:row} of {column} in {series}: {times}."
    each = [Notice("k", template, [n], rows=n, column="{y}", times=[f"t{n}"]) for n in range(7)]
    other = Notice("k", template, [0], rows=1, column="x", times=["t"])
    assert gathered([*each, other]) == [
        "21 rows of {y} in '0', '1', '2', '3', '4', '5', '6': t2; t3; t4; t5; t6; and 2 more.",
        "1 row of x in '0': t.",
    ]
    for again in (pickle.loads(pickle.dumps(other)), each[0].as_saved(), each[0].within("")):
        assert (again.kind, again.series) == ("k", (0,))
        assert again in (other, each[0])


def test_a_forecasts_notices_reach_the_caller_and_are_not_saved(tmp_path, caplog):
    forecaster = linear().fit(PAST.drop(index=5), "y", id="item", known="price")
    caplog.clear()
    forecaster.predict(future=PLAN)
    assert len(caplog.messages) == 1
    notices = forecaster.notices_
    assert notices.query("kind == 'skipped'")["id"].tolist() == list(range(1, 30, 2))
    assert notices.query("level == 'warning'")["text"].unique().tolist() == forecaster.warnings_
    forecaster.save(tmp_path / "m")
    kept = notices.query("kind != 'skipped'")
    assert "gaps" in set(kept["kind"])
    pd.testing.assert_frame_equal(Forecaster.load(tmp_path / "m").notices_, kept)
    assert forecaster.predict(future=TABLE[AHEAD]) is not None
    pd.testing.assert_frame_equal(forecaster.notices_, kept)


@pytest.mark.parametrize("batches", [[], ["--batch-rows", "700"]])
def test_metrics_name_every_skipped_series(batches, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    PAST.to_parquet("t.parquet")
    PLAN.to_csv("plan.csv", index=False)
    words = (
        "t.parquet --target y --id item --known price --future plan.csv --horizon 3 --model linear"
    )
    assert main(["train", *words.split(), "--folder", "run", "--no-report", *batches]) == 0
    printed, metrics = capsys.readouterr().out, json.loads(Path("run/metrics.json").read_text())
    (skipped,) = (notice for notice in metrics["notices"] if notice["kind"] == "skipped")
    assert sorted(skipped["ids"]) == list(range(1, 30, 2))
    assert printed.count("Skipped") == 1
    shown = [
        line.removeprefix("Note: ") for line in printed.splitlines() if line.startswith("Note")
    ]
    assert sorted(shown) == sorted(metrics["warnings"])

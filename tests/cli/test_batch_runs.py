import json
import os
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise import Forecaster, LagwiseError
from lagwise.app.batches import BatchWork, LargeTable
from lagwise.app.cli import forecast as forecast_command
from lagwise.app.cli.config import compose
from lagwise.app.cli.main import main
from planted import daily_series

RANDOM = np.random.default_rng(0)
OFFERS = RANDOM.random((24, 107)) < 0.2
WHOLE = daily_series(RANDOM.poisson(10 + 10 * OFFERS)).assign(offer=OFFERS.ravel())
WHOLE = WHOLE.rename(columns={"y": "sales"})
AHEAD = WHOLE["day"] > WHOLE["day"].max() - pd.Timedelta(days=7)
TABLE, FUTURE = WHOLE[~AHEAD], WHOLE[AHEAD].drop(columns="sales")
IN_BATCHES = ["--future", "future.parquet", "--batch-rows", "800"]
TRAIN = ["train", "sales", "--target", "sales", "--id", "[store,item]", "--known", "offer"]
TRAIN += ["--horizon", "7", "--model", "linear", "--by", "[[store],[],[store,item]]", *IN_BATCHES]


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    folder = tmp_path_factory.mktemp("batches")
    # By day, so that every file has a part of every series.
    TABLE.assign(month=TABLE["day"].dt.month).to_parquet(folder / "sales", partition_cols=["month"])
    FUTURE.to_parquet(folder / "future.parquet")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main([*TRAIN, "--folder", "run", "--out", "out.parquet"]) == 0
    return folder


@pytest.fixture(autouse=True)
def model(trained, monkeypatch):
    monkeypatch.chdir(trained)
    return Forecaster.load("run/model.lagwise")


def same(path, expected):
    found, keys = pd.read_parquet(path), list(expected.loc[:, :"step"])
    found, expected = (
        own.fillna({"store": "", "item": -1}).astype({"item": int} if "item" in own else {})
        for own in (found, expected)
    )
    found, expected = (own.sort_values(keys, ignore_index=True) for own in (found, expected))
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=1e-6)


def test_the_tables_are_those_of_the_whole_table(model):
    assert 2 < len(model.history_.series) < 14
    same("run/forecast.parquet", model.predict(TABLE, FUTURE))
    same("out.parquet", model.predict(TABLE, FUTURE))
    by = [["store"], [], ["store", "item"]]
    same("run/totals.parquet", model.totals(by=by, history=TABLE, future=FUTURE))
    drivers = pd.read_parquet("run/explanation.parquet").groupby(["id", "step"])["contribution"]
    forecast = pd.read_parquet("run/forecast.parquet").set_index(["id", "step"])["forecast"]
    np.testing.assert_allclose(drivers.sum(), forecast.sort_index())
    assert not any(Path("run", n).exists() for n in ("forecast.csv", "totals.csv", "checkpoints"))


def test_every_series_is_scored_and_the_report_says_what_is_of_the_sample():
    scores = pd.read_parquet("run/scores.parquet")
    of_all = json.loads(Path("run/metrics.json").read_text())["all_series"]
    assert of_all["forecast"] == of_all["held_out"]["series"] == scores["id"].nunique() == 24
    assert of_all["held_out"]["mase"] == pytest.approx(scores["mase"].mean())
    # The noise of a Poisson count of mean 12, which a forecast that missed the offers would exceed.
    assert scores["mae"].mean() == pytest.approx(0.8 * 12**0.5, rel=0.2)
    page = Path("run/report.html").read_text(encoding="utf-8")
    assert "24 series were forecast, in 3 batches." in page
    assert "for a sample of" in page
    assert "Total of all series" not in page


def test_the_model_says_that_it_holds_only_a_sample(model, caplog):
    model.predict()
    assert "only the sample" in caplog.text
    with pytest.raises(LagwiseError, match="only the sample"):
        model.update(WHOLE[AHEAD])


def test_a_stopped_run_goes_on_after_the_batches_that_were_done(monkeypatch):
    work, done = BatchWork.__call__, []

    def stopping(self, batch, monitor):
        done.append(batch.table.name)
        if len(done) == 3:
            raise KeyboardInterrupt
        return work(self, batch, monitor)

    monkeypatch.setattr(BatchWork, "__call__", stopping)
    assert main([*TRAIN, "--folder", "stopped", "--no-report"]) == 130
    assert main(["train", "resume=stopped"]) == 0
    assert done[2:] == [done[2]] * 2
    for name in ("forecast", "totals", "scores"):
        same_file = (pd.read_parquet(f"{run}/{name}.parquet") for run in ("run", "stopped"))
        pd.testing.assert_frame_equal(*same_file, check_exact=True)
    assert not Path("stopped/checkpoints").exists()


@pytest.mark.parametrize("where", [["--jobs", "2"], ["--ray", "local"]], ids=["jobs", "ray"])
def test_workers_give_the_same_table_even_if_one_is_killed(where, monkeypatch, tmp_path):
    mark, home = tmp_path / "killed", os.getpid()

    class Dying(BatchWork):
        def __call__(self, batch, monitor):
            assert os.getpid() != home
            if not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return super().__call__(batch, monitor)

    monkeypatch.setattr(forecast_command, "BatchWork", Dying)
    assert (
        main(["forecast", "run", "sales", *IN_BATCHES, "--out", f"{tmp_path}/f.parquet", *where])
        == 0
    )
    tables = map(pd.read_parquet, (tmp_path / "f.parquet", "run/forecast.parquet"))
    pd.testing.assert_frame_equal(*tables, check_exact=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["f.parquet", "killed"]


def test_totals_of_periods_that_have_begun_add_up_over_the_batches(model, tmp_path):
    options = ["--over", "W", "--by", "store", "--out", f"{tmp_path}/t.parquet"]
    assert main(["forecast", "run", "sales", *IN_BATCHES, *options]) == 0
    expected = model.totals("W", "store", history=TABLE, future=FUTURE)
    assert expected["observed"].any()
    same(tmp_path / "t.parquet", expected)


def test_batches_that_end_at_different_times_are_not_added_up(tmp_path, capsys, caplog):
    ahead = (WHOLE["item"] == 0) & (WHOLE["day"] == FUTURE["day"].min())
    WHOLE.assign(sales=WHOLE["sales"].where(ahead | ~AHEAD)).to_parquet(tmp_path / "uneven")
    more = FUTURE.assign(day=FUTURE["day"] + pd.Timedelta(days=7))
    more.to_csv(tmp_path / "future.csv", index=False)
    command = ["forecast", "run", f"{tmp_path}/uneven", "--future", f"{tmp_path}/future.csv"]
    command += ["--batch-rows", "800", "--by", "[]", "--out", f"{tmp_path}/t.parquet"]
    assert main(command) == 1
    assert "do not all end at one time" in caplog.text
    assert main([*command, "--origin", f"{TABLE['day'].max():%Y-%m-%d}"]) == 0
    assert len(pd.read_parquet(tmp_path / "t.parquet")) == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--hierarchy", "store"], "data.hierarchy needs all series at once"),
        (["--out", "out.csv"], "written as Parquet"),
        (["--past", "visits"], "no column 'visits'"),
        (["--time", "hour"], "no column 'hour'"),
    ],
)
def test_a_refusal_leaves_no_copy_of_the_table(options, cause, capsys):
    assert main([*TRAIN, *options, "--folder", "refused"]) == 1
    assert cause in capsys.readouterr().err
    assert not Path("refused").exists()


@pytest.mark.parametrize(
    ("path", "most", "options", "count"),
    [
        ("sales", 2400, [], None),
        ("sales", 2399, [], 1),
        ("sales", 2399, ["data.id=null"], None),
        ("future.parquet", 1, [], None),
        ("future.parquet", 1, ["data.batch_rows=100"], 2),
    ],
)
def test_only_a_large_folder_of_many_series_is_split_unasked(
    path, most, options, count, monkeypatch
):
    monkeypatch.setattr("lagwise.app.batches.WHOLE_FOLDER_ROWS", most)
    cfg = compose("train", [f"data.path={path}", "data.id=item", *options])
    table = LargeTable.of(path, cfg.data.batch_rows, [cfg.data.id] if cfg.data.id else [], {})
    assert (table and table.count) == count


def test_a_changed_file_is_split_again(tmp_path):
    found = []
    for table in (TABLE, None, TABLE[:-1]):
        if table is not None:
            table.to_parquet(tmp_path / "table")
        batches = LargeTable.of(f"{tmp_path}/table", 800, ["item"], {}).split(
            [], None, tmp_path / "work"
        )
        found.append((batches.fresh, sum(len(pd.read_parquet(one.table)) for one in batches.each)))
    assert found == [(True, 2400), (False, 2400), (True, 2399)]
    assert len(list((tmp_path / "work").iterdir())) == 1


def test_series_with_no_season_are_scored_against_the_last_value(tmp_path, capsys):
    years = pd.MultiIndex.from_product([range(8), pd.date_range("1980", periods=40, freq="YS")])
    table = years.to_frame(name=["id", "year"], index=False)
    walks = np.random.default_rng(0).normal(size=(8, 40)).cumsum(axis=1)
    table.assign(y=walks.ravel()).to_parquet(tmp_path / "yearly")
    options = ["--id", "id", "--horizon", "2", "--model", "ets", "--batch-rows", "200"]
    folder = ["--folder", f"{tmp_path}/run", "--no-report"]
    assert main(["train", f"{tmp_path}/yearly", *options, *folder]) == 0
    assert "for repeating the last value" in " ".join(capsys.readouterr().out.split())
    assert pd.read_parquet(tmp_path / "run/scores.parquet")["naive_mase"].count() == 8


def test_a_plan_leaves_out_the_series_of_batches_that_have_none_of_its_rows(model, tmp_path):
    WHOLE.assign(sales=WHOLE["sales"].mask(AHEAD)).to_parquet(table := tmp_path / "all.parquet")
    FUTURE[:7].to_parquet(plan := tmp_path / "plan.parquet")
    large = LargeTable.of(str(table), 800, ["store", "item"], {})
    panels = [batch.panel(model.schema_, {}) for batch in large.split([], str(plan), tmp_path).each]
    lengths = [len(series.channels["offer"].values) for panel in panels for series in panel.series]
    assert sorted(lengths) == [100] * 23 + [107]

import io
import json
import logging
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hydra.utils import instantiate

from lagwise import Compute, Forecaster, Recipe
from lagwise.app.cli.arguments import quote_overrides
from lagwise.app.cli.config import compose, config_folder
from lagwise.app.cli.main import COMMANDS, main
from lagwise.app.cli.options import make_forecaster
from lagwise.app.cli.terminal import Terminal
from lagwise.io.writing import csv_text
from lagwise.settings import MODELS, OPTIMIZERS, SELECTORS
from planted import hourly

SMALL = ["model=linear", "lags=6", "horizon=3", "report=false"]
LOAD = ["data.path=load.csv", "data.target=load", *SMALL]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    hourly(200).to_csv("load.csv", index=False)
    return tmp_path


def only_run(folder):
    (run,) = (folder / "outputs").iterdir()
    return run


def test_tables_from_a_pipe_and_to_any_format(folder, monkeypatch, capsys):
    model = Forecaster(3, 6, model="linear").fit("load.csv", "load")
    model.save("model.lagwise")
    monkeypatch.setattr(sys, "stdin", io.StringIO(hourly(260).to_csv(index=False)))
    files = ["out=next.xlsx", "explanation=why (1).parquet"]
    assert main(["forecast", "run=model.lagwise", "data.path=-", *files]) == 0
    for written, expected in (
        (pd.read_excel("next.xlsx"), model.predict(hourly(260))),
        (pd.read_parquet("why (1).parquet"), model.explain(hourly(260))),
    ):
        pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    for arguments, cause in (
        (["forecast", "run=absent", "explanation=why.csv", "out=next.xls"], ".xls is no format"),
        (["train", "data.path=-", "data.future=-"], "only once"),
        (["train", "-m", "data.path=-", "seed=1,2"], "only once"),
    ):
        assert main(arguments) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(("command", "table"), [("train", "forecast"), ("backtest", "backtest")])
def test_every_command_takes_out(folder, capsys, command, table):
    for refused, cause in (("out=f.ods", "no format"), ("out=-", "must name a file")):
        assert main([command, *LOAD, refused]) == 1
        assert cause in capsys.readouterr().err
    assert main([command, "-m", "seed=1,2", "out=f.csv"]) == 1
    assert "a sweep has many results" in capsys.readouterr().err
    assert main([command, *LOAD, "out=f.parquet"]) == 0
    written = csv_text(pd.read_parquet("f.parquet"))
    assert written == (only_run(folder) / f"{table}.csv").read_text()


def test_a_run_gives_what_python_gives_and_its_model_forecasts_again(folder, capsys):
    assert main(["train", *LOAD]) == 0
    run, printed = only_run(folder), capsys.readouterr()
    assert "hourly" in printed.out
    assert printed.err == ""
    forecaster = Forecaster(3, 6, model="linear", levels=(80, 95))
    expected = forecaster.fit("load.csv", "load").predict()
    written = pd.read_csv(run / "forecast.csv", parse_dates=["time"])
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert (
        pd.read_csv(run / "selection.csv")["input"].tolist()
        == forecaster.selection_["input"].tolist()
    )
    scores = json.loads((run / "metrics.json").read_text())
    assert scores["overall"] == pytest.approx(forecaster.backtest("load.csv", stride=1).overall)
    assert [row["step"] for row in scores["naive"]["by_step"]] == [1, 2, 3]

    hourly(260).to_csv("newer.csv", index=False)
    assert main(["forecast", f"run={run}", "data.path=newer.csv"]) == 0
    newer = pd.read_csv(io.StringIO(capsys.readouterr().out))
    np.testing.assert_allclose(newer["forecast"], forecaster.predict("newer.csv")["forecast"])
    assert main(["forecast", f"run={run / 'model.lagwise'}", "out=again (1).csv"]) == 0
    assert (folder / "again (1).csv").read_text() == (run / "forecast.csv").read_text()


def test_commands_and_sweeps_leave_the_librarys_logger_as_they_found_it(folder):
    log = logging.getLogger("lagwise")
    before = (log.level, list(log.handlers))
    assert main(["train", *LOAD]) == main(["backtest", "-m", *LOAD, "seed=1,2"]) == 0
    Terminal().warn(["A terminal alone changes nothing either."])
    assert (log.level, log.handlers) == before


def test_the_laser_is_the_default_with_the_papers_split(folder):
    assert main(["train", "experiment=tikka2008_linear", "report=false"]) == 0
    selection = pd.read_csv(only_run(folder) / "holdout_selection.csv")
    assert sorted(selection.query("step == 10")["lag"]) == [1, 2, 3, 4, 6, 17, 19]
    assert pd.read_csv(only_run(folder) / "forecast.csv")["time"].tolist() == [10093, 10102, 10112]
    default = make_forecaster(compose("train"))
    assert (default.lags, default.horizon) == (20, 20)


def test_without_future_values_the_model_is_saved_and_forecasts_once_they_come(folder, capsys):
    assert main(["train", *LOAD, "data.known=[temperature]", "data.test=0"]) == 0
    run = only_run(folder)
    assert "2024-01-09 08:00" in capsys.readouterr().out
    assert not (run / "forecast.csv").exists()
    hourly(203)[200:][["time", "temperature"]].to_csv("future.csv", index=False)
    assert main(["forecast", f"run={run}", "data.future=future.csv"]) == 0
    assert len(capsys.readouterr().out.splitlines()) == 4


def test_backtest_writes_every_forecast_and_its_scores(folder):
    assert main(["backtest", *LOAD, "data.test=12", "backtest.refit=2"]) == 0
    run = only_run(folder)
    assert len(pd.read_csv(run / "backtest.csv")) == 12
    assert len(pd.read_csv(run / "scores_by_origin.csv")) == 4


AWKWARD = [
    "année",
    "data (1)",
    "year=2019",
    "a,b",
    "cost $ per $",
    "${x}",
    "it's",
    "load [kW]",
    "2019",
    "a\\",
]


@pytest.mark.parametrize("text", [*AWKWARD, "~/x.csv", "C:\\data\\x.csv", "true"])
def test_awkward_text_arrives_as_typed(text):
    cfg = compose("train", quote_overrides([f"data.path={text}", f"data.target={text}"]))
    assert cfg.data.path == cfg.data.target == text


def test_lists_and_sweeps_are_split_at_their_commas():
    cfg = compose("train", quote_overrides(["data.known=[Max Temp, é [°C],'a,b']"]))
    assert cfg.data.known == ["Max Temp", "é [°C]", "a,b"]
    assert quote_overrides(["-m", "data.target=é,b c"])[1] == "data.target='é','b c'"


def test_awkward_names_survive_a_whole_run_and_are_no_formulas(folder):
    (folder / "year=2019").mkdir()
    hourly(99).rename(columns={"load": "=1+1"}).to_csv("year=2019/a,b (é).csv", index=False)
    assert (
        main(
            [
                "train",
                "data.path=year=2019/a,b (é).csv",
                "data.target==1+1",
                "selector=none",
                *SMALL,
            ]
        )
        == 0
    )
    selection = pd.read_csv(only_run(folder) / "selection.csv")
    assert "'=1+1" in set(selection["source"])
    assert not selection["input"].str.startswith("=").any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["train", "data.path=absent.csv"], "no file 'absent.csv'"),
        (["train", "data.path=load.csv", "data.target=lod"], "Did you mean 'load'"),
        (["train", "data.path=load.csv"], "data.target"),
        (["train", *LOAD[:2], "lags=300", "horizon=3"], "307 observed values are needed"),
        (["train", "lags=1000000000"], "at most"),
        (["train", "strategy=sideways"], "direct, recursive, dirrec"),
        (["train", "model=forest"], "mlp"),
        (["train", "model._target_=sklearn.absent.Model"], "cannot import"),
        (["train", "model.neurons=-1"], "model.neurons"),
        (["train", "modle.neurons=1"], "no option 'modle.neurons'"),
        (["train", "horizon=1,2"], "-m"),
        (["train", "horizon=("], "Cannot read"),
        (["train", "data.test=2.5"], "data.test"),
        (["forecast", "run=load.csv"], "not a lagwise model"),
        (["train", "recipe.validate=false"], "levels=[]"),
        (["forecast"], "run="),
        (["predict"], "Unknown command"),
    ],
    ids=str,
)
def test_a_mistake_gets_one_line_and_leaves_nothing_behind(folder, capsys, arguments, message):
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(folder.glob("outputs/*"))


@pytest.mark.parametrize(
    ("group", "kinds"), [("model", MODELS), ("selector", SELECTORS), ("optimizer", OPTIMIZERS)]
)
def test_each_config_builds_the_python_default(group, kinds):
    files = {path.stem for path in (config_folder() / group).iterdir()}
    assert files - {"auto"} == set(kinds)
    for name, kind in kinds.items():
        built = instantiate(compose("train", [f"{group}={name}"])[group], _convert_="all")
        assert (type(built), vars(built)) == (kind, vars(kind()))
    default = make_forecaster(compose("train"))
    assert (default.recipe, default.trainer) == (Recipe(), Compute())


@pytest.mark.parametrize("name", sorted(p.stem for p in (config_folder() / "experiment").iterdir()))
def test_each_experiment_uses_the_plain_recipe(name):
    plan = make_forecaster(compose("train", [f"experiment={name}"])).plan()
    assert (plan.recipe.level, plan.recipe.blend) == ("none", False)


def imported_by(arguments):
    code = (
        f"import sys; from lagwise.app.cli.main import main; main({arguments}); print(*sys.modules)"
    )
    output = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    return set(output.stdout.splitlines()[-1].split())


def test_help_refusals_and_forecasts_do_not_wait_for_heavy_libraries(folder):
    for arguments in (["--help"], ["train", "data.path=absent.csv"]):
        assert not {"numpy", "hydra"} & imported_by(arguments)
    heavy = {"torch", "lightning", "numba", "matplotlib", "sklearn"}
    assert not heavy & imported_by(["train", "data.path=load.csv", "data.target=lod"])
    Forecaster(2, 3, model="linear").fit("load.csv", "load").save("model.lagwise")
    assert not heavy & imported_by(["forecast", "run=model.lagwise", "out=out.csv"])
    assert (folder / "out.csv").exists()


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_prints_its_settings_and_runs_nothing(command, folder, capsys):
    assert main([command, "data.path=load.csv", "--cfg", "job"]) == 0
    assert "path: load.csv" in capsys.readouterr().out
    assert [path.name for path in folder.iterdir()] == ["load.csv"]


def test_several_id_columns_and_codes_reach_the_reader(folder):
    table = pd.concat(hourly(100).assign(**{"the site": "x", "meter": n}) for n in ("1.1", "1.10"))
    table.loc[40, "load"] = -7
    table.to_csv("load.csv", index=False)
    assert main(["train", *LOAD, "data.id=[the site,meter]", "data.missing=[-7,M]"]) == 0
    forecast = pd.read_csv(only_run(folder) / "forecast.csv", dtype=str)
    assert forecast["meter"].unique().tolist() == ["1.1", "1.10"]
    model = Forecaster.load(only_run(folder) / "model.lagwise")
    assert "missing at 2 of 200 hours" in " ".join(model.warnings_)


def test_a_run_that_trains_no_network_loads_neither_torch_nor_scikit_learn(tmp_path):
    months = pd.date_range("2015-01-01", periods=120, freq="MS")
    sales = 50 + months.month + np.random.default_rng(0).normal(size=120)
    pd.DataFrame({"month": months, "sales": sales}).to_csv(tmp_path / "sales.csv", index=False)
    program = (
        "import sys; from lagwise.app.cli.main import main; "
        "sys.exit(main(['train', 'sales.csv']) or bool({'torch', 'sklearn'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    assert list(tmp_path.glob("outputs/*/report.html"))

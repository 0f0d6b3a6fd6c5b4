"""No command costs the user a file, and none gives a path away."""

import itertools
import os
import shutil
import stat
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from lagwise import Compute, Forecaster, LagwiseError
from lagwise.app.batches import BatchWork
from lagwise.app.cli import forecast
from lagwise.app.cli.arguments import PATH_KEYS
from lagwise.app.cli.folder import CHECKSUMS_FILE
from lagwise.app.cli.main import main
from lagwise.app.cli.spellings import _defaults
from planted import hourly, linear, many_series

TABLE = hourly(130)[["time", "load"]]
QUICK = ["--model", "linear", "--horizon", "2", "--lags", "3", "--no-report"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs links, pipes and modes")


@pytest.fixture(scope="module")
def model():
    return linear().fit(TABLE[:120]).file_content()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, model):
    monkeypatch.chdir(tmp_path)
    Path("m.lagwise").write_bytes(model)
    TABLE.to_csv("load.csv", index=False)


def files(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def refusal(capsys, *words):
    """The message of a command that must leave every file as it was."""
    before = files()
    assert main([*map(str, words)]) == 1
    assert files() == before
    return capsys.readouterr().err


TABLES = ["data.path", "data.extra", "data.future"]
INPUTS = {"train": [*TABLES, "pretrained"], "backtest": [*TABLES, "pretrained"]}
INPUTS["forecast"] = [*TABLES, "pretrained", "run", "what_if"]
# A name that each output option accepts. The folder is tried by one of its files.
OUTPUTS = {
    "train": {"out": "x.csv", "hydra.run.dir": "forecast.csv"},
    "backtest": {"out": "x.csv", "hydra.run.dir": "backtest.csv"},
    "forecast": {"out": "x.csv", "explanation": "x.csv", "report": "x.html", "save": "x.lagwise"},
}
OUTPUTS["forecast"] |= {"status": "x.json", "totals.out": "x.csv"}


def test_the_pairs_cover_every_option_that_takes_a_path():
    for command, inputs in INPUTS.items():
        defaults = _defaults(command)
        paths = {key for key in PATH_KEYS & set(defaults) if not isinstance(defaults[key], bool)}
        assert paths - {"resume"} == {*inputs, *OUTPUTS[command]} - {"hydra.run.dir"}


def alias(how, original, name):
    """Another path to the same file, if need be of this name."""
    Path("other").mkdir(exist_ok=True)
    if how == "spelling":
        return Path("other", "..", original).absolute()
    if how == "linked folder":
        Path("other/link").symlink_to(original.parent.absolute())
        return Path("other/link", original.name)
    link = Path("other", name)
    link.symlink_to(original.absolute()) if how == "link" else link.hardlink_to(original)
    return link


def option(key, path):
    return f"{key}={path.parent if key in ('hydra.run.dir', 'pretrained') else path}"


@posix
@pytest.mark.parametrize(
    ("command", "read", "written"),
    [(c, read, written) for c in INPUTS for read in INPUTS[c] for written in OUTPUTS[c]],
)
def test_no_output_may_be_an_input(command, read, written, capsys):
    name = OUTPUTS[command][written]
    (original := Path("mine", name)).parent.mkdir()
    shutil.copy("m.lagwise" if read == "run" else "load.csv", original)
    given = {"run": "run=m.lagwise"} if command == "forecast" else {}
    given |= {"data.path": "data.path=load.csv", read: option(read, original)}
    for how in ("spelling", "linked folder", "link", "hard link"):
        words = [command, *given.values(), option(written, alias(how, original, name))]
        if (read, written) == ("run", "save"):
            assert main(words) == 0
        else:
            cause = "is in the way" if written == "hydra.run.dir" else f"reads as {read}"
            assert cause in refusal(capsys, *words)
        shutil.rmtree("other")


@posix
@pytest.mark.parametrize(
    ("command", "first", "second"),
    [(c, *pair) for c in OUTPUTS for pair in itertools.combinations(OUTPUTS[c], 2)],
)
def test_no_two_outputs_may_be_one_file(command, first, second, capsys):
    (original := Path("mine", OUTPUTS[command][second])).parent.mkdir()
    link = alias("link", original, OUTPUTS[command][first])
    words = [command, *["m.lagwise"] * (command == "forecast"), "load.csv"]
    assert "also writes as" in refusal(
        capsys, *words, option(first, link), option(second, original)
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("forecast m.lagwise --out newdir/", "names a folder"),
        ("forecast m.lagwise --out .", "names a folder"),
        ("train load.csv --out newdir/", "names a folder"),
        ("forecast m.lagwise --explanation -", "also writes as out"),
        ("forecast m.lagwise parts --out parts/a.parquet", "reads as data.path"),
        ("forecast m.lagwise parts --out parts/new/next.parquet", "pass for a part"),
        ("train parts --folder parts/run", "pass for a part"),
    ],
)
def test_other_outputs_that_are_refused(words, cause, capsys):
    Path("parts").mkdir()
    TABLE.to_parquet("parts/a.parquet")
    assert cause in refusal(capsys, *words.split())
    assert not Path("newdir").exists()


@posix
def test_redirected_input_is_an_input_and_redirected_output_is_added_to():
    command, before = [sys.executable, "-m", "lagwise", "forecast", "m.lagwise"], files()
    with Path("load.csv").open() as table:
        done = subprocess.run(
            [*command, "-", "--out", "load.csv"], stdin=table, capture_output=True
        )
    assert b"reads as data.path" in done.stderr
    assert files() == before
    Path("log").write_text("earlier\n")
    with Path("log").open("a") as log:
        subprocess.run([*command, "--out", "/dev/stdout"], stdout=log, check=True)
    assert Path("log").read_text().startswith("earlier\ntime,step,forecast\n")


@posix
def test_a_config_is_an_input(capsys):
    assert main(["train", "load.csv", *QUICK, "--folder", "run"]) == 0
    Path("x.csv").symlink_to("run/config.yaml")
    words = ["train", "--config-dir", "run", "--config-name", "config", "--out", "x.csv"]
    assert "reads as its config" in refusal(capsys, *words)


@pytest.mark.parametrize("command", ["train", "backtest"])
@pytest.mark.parametrize("name", ["config.yaml", "metrics.json", "earlier_run/config.yaml"])
def test_a_file_of_the_users_in_the_way_is_refused_before_the_table_is_read(command, name, capsys):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text("mine: 1\n")
    Path("load.csv").write_text("no table")
    assert "is in the way" in refusal(capsys, command, "load.csv", "--folder", ".")


def test_a_run_leaves_the_users_files_beside_its_own(capsys):
    Path("load.csv").rename("sample.csv")
    for name in ("report.html", "scores.parquet", "events.out.tfevents.1.mine"):
        Path(name).write_text("mine")
    mine, train = files(), ["train", "sample.csv", "--folder", ".", *QUICK]
    for more in (["--seed", "1"], ["--no-explanation"]):
        assert main([*train, *more]) == 0
        assert mine.items() <= files().items()
    assert not Path("explanation.csv").exists()
    assert len(list(Path().glob("events.*"))) == 2
    assert "report.html" not in capsys.readouterr().out
    assert "sample.csv is in the way" in refusal(capsys, *train, "--paths", "2")
    assert "reads as data.path" in refusal(capsys, "train", "in_sample.csv", *train[2:])
    Path("forecast.csv").write_text("with my remarks")
    assert "forecast.csv is in the way" in refusal(capsys, *train)


@posix
def test_a_folder_serves_again_after_a_saved_update_and_keeps_its_modes():
    train = ["train", "load.csv", "--folder", "run", *QUICK]
    assert main(train) == 0
    Path("run/model.lagwise").chmod(0o600)
    hourly(140)[130:].to_csv("new.csv", index=False)
    assert main(["forecast", "run", "new.csv", "--save", "run"]) == main(train) == 0
    assert main(["backtest", *train[1:]]) == 0
    assert stat.S_IMODE(Path("run/model.lagwise").stat().st_mode) == 0o600


def test_the_folder_of_a_run_that_left_no_checksums_serves_again():
    train = ["train", "load.csv", "--folder", "run", *QUICK]
    assert main(train) == 0
    Path("run", CHECKSUMS_FILE).unlink()
    Path("run/sample.csv").write_text("mine")
    assert main(train) == 0
    assert Path("run/sample.csv").read_text() == "mine"


def test_a_sweep_replaces_only_what_a_sweep_wrote(capsys):
    sweep = ["train", "-m", "load.csv", "--folder", "sweep", *QUICK, "seed=1,2"]
    assert main(sweep) == 0
    Path("sweep/.jobs/mine").write_text("mine")
    assert main(sweep) == 0
    assert Path("sweep/.jobs/mine").exists()
    sweep[2] = "data.path=load.csv,sweep/sweep.csv"
    assert "reads as data.path" in refusal(capsys, *sweep)
    Path("sweep/sweep.csv").write_text("mine")
    assert "is in the way" in refusal(capsys, *sweep)


@posix
def test_writing_keeps_a_files_mode_and_goes_through_links_and_pipes():
    Path("m.lagwise").chmod(0o640)
    Path("link.lagwise").symlink_to("m.lagwise")
    Path("loose.lagwise").symlink_to("new/m.lagwise")
    other = linear(horizon=5).fit(TABLE)
    for name in ("link.lagwise", "loose.lagwise"):
        other.save(name)
        assert Path(name).is_symlink()
    assert stat.S_IMODE(Path("m.lagwise").stat().st_mode) == 0o640
    assert Forecaster.load("m.lagwise").horizon == Forecaster.load("new/m.lagwise").horizon == 5
    with pytest.raises(LagwiseError, match="names a folder"):
        other.save("newdir/")
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(pd.read_csv("pipe")), daemon=True)
    reader.start()
    assert main(["forecast", "m.lagwise", "--out", "pipe"]) == 0
    reader.join(60)
    assert Path("pipe").is_fifo()
    np.testing.assert_allclose(received[0]["forecast"], other.predict()["forecast"])


def test_a_read_only_file_is_kept(monkeypatch, capsys):
    Path("next.csv").write_text("mine")
    # Root may write to any file.
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "next.csv")
    assert "read-only" in refusal(capsys, "forecast", "m.lagwise", "--out", "next.csv")


def test_saving_undated_series_loses_none_that_the_model_held(capsys, caplog):
    table = many_series([60] * 4).drop(columns="ds")
    linear().fit(table[:180], "y").save("m.lagwise")
    save = ["forecast", "m.lagwise", "new.csv", "--save", "m.lagwise"]

    def lengths(rows, *more):
        rows.to_csv("new.csv", index=False)
        assert main([*save, *more]) == 0
        return [series.length for series in Forecaster.load("m.lagwise").history_.series]

    assert lengths(table[180:]) == [60] * 4
    assert lengths(pd.concat([table, table[:2]])) == [62, 60, 60, 60]
    table[:40].to_csv("new.csv", index=False)
    assert "--update true" in refusal(capsys, *save)
    assert lengths(table[:40], "--update", "true") == [102, 60, 60, 60]
    assert lengths(table[:40], "--update", "false") == [40]
    assert "series 's1', 's2', 's3': the table lacks" in caplog.text


def test_of_two_overlapping_saves_the_later_says_that_it_must_be_repeated(monkeypatch, capsys):
    TABLE[120:125].to_csv("first.csv", index=False)
    TABLE[125:].to_csv("second.csv", index=False)
    first, second = (
        ["forecast", "m.lagwise", name, "--save", "m.lagwise"]
        for name in ("first.csv", "second.csv")
    )
    write = forecast.write_output

    def overtaken(*arguments):
        monkeypatch.setattr(forecast, "write_output", write)
        assert main(first) == 0

    monkeypatch.setattr(forecast, "write_output", overtaken)
    assert main(second) == 1
    assert "Run this one again" in capsys.readouterr().err
    assert main(second) == 0
    (series,) = Forecaster.load("m.lagwise").history_.series
    np.testing.assert_allclose(series.channels["load"].values, TABLE["load"])
    assert not list(Path().glob(".*"))


@pytest.mark.parametrize("option", ["--future", "--extra"])
def test_a_stopped_forecast_does_not_go_on_with_a_folder_that_has_changed(option, monkeypatch):
    table = many_series([60] * 6)
    days = pd.date_range("2023-01-01", periods=63)
    prices = pd.DataFrame({"ds": days, "price": np.random.default_rng(0).normal(size=63)})
    table["y"] *= 1 + 0.1 * table["ds"].map(prices.set_index("ds")["price"])
    if option == "--future":
        table = table.merge(prices)
    extra = [prices] * (option == "--extra")
    model = linear(selector="none").fit(table, "y", known="price", extra=extra)
    model.save("m.lagwise")
    table.to_parquet("t.parquet")
    Path("prices").mkdir()
    prices.to_parquet("prices/a.parquet")
    command = (
        f"forecast m.lagwise t.parquet {option} prices --batch-rows 100 --out f.parquet".split()
    )
    work, calls = BatchWork.__call__, itertools.count()

    def stopping(*arguments):
        if next(calls) == 1:
            raise KeyboardInterrupt
        return work(*arguments)

    monkeypatch.setattr(BatchWork, "__call__", stopping)
    assert main(command) == 130
    prices.loc[60:, "price"] += 2
    prices.to_parquet("prices/a.parquet")
    assert main(command) == 0
    expected = model.predict(table, prices[60:], extra=[prices] * len(extra))["forecast"]
    np.testing.assert_allclose(np.sort(pd.read_parquet("f.parquet")["forecast"]), np.sort(expected))


def test_a_report_names_files_but_no_folder_and_no_cluster():
    (secret := Path("merger").absolute()).mkdir()
    weather = hourly(140)[["time", "wind"]]
    TABLE.to_csv(secret / "sales.csv", index=False)
    weather.to_csv(secret / "wind.csv", index=False)
    shared = [f"{secret}/sales.csv", "--extra", f"[{secret}/wind.csv]", "--ray", "merger.invalid:1"]
    train = ["train", *shared, *QUICK[:-1], "--folder", f"{secret}/run", "--out", f"{secret}/f.csv"]
    assert main(train) == 0
    outputs = ["--report", f"{secret}/r.html", "--save", f"{secret}/m.lagwise"]
    assert main(["forecast", f"{secret}/run", *shared, *outputs]) == 0
    linear(trainer=Compute(ray="merger.invalid:1")).fit(TABLE).report(secret / "python.html")
    for name in ("run/report.html", "r.html", "python.html"):
        page = (secret / name).read_text(encoding="utf-8")
        assert "merger" not in page
        assert name == "python.html" or ("sales.csv" in page and "wind.csv" in page)

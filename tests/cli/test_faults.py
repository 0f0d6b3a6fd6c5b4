import errno
import io
import json
import os
import re
import sys
from datetime import datetime
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.utilities import rank_zero_only
from tensorboard.summary.writer.record_writer import RecordWriter

from lagwise.app.cli import config
from lagwise.app.cli.main import main
from lagwise.app.cli.watching import Board
from lagwise.models.networks.population import NetworkPopulation
from planted import many_series

TINY = ["lags=4", "horizon=2", "report=false", "model.neurons=3", "model.weight_decay=0.1"]
TINY += ["recipe.validate=false", "data.test=0", "optimizer=adam", "optimizer.iterations=100"]
TINY += ["levels=[]"]
FULL = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def train(*options):
    return main(["train", *TINY, "hydra.run.dir=run", *options])


def files():
    return {path.name: path.read_bytes() for path in Path("run").iterdir() if path.is_file()}


def only_error(capsys):
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_runs_in_the_same_second_get_folders_of_their_own(monkeypatch):
    monkeypatch.setattr(config, "datetime", Mock(now=lambda: datetime(2020, 1, 2)))
    assert main(["train", *TINY]) == main(["train", *TINY]) == 0
    assert len(list(Path("outputs").glob("2020-01-02_00-00-00_*/model.lagwise"))) == 2


@pytest.mark.parametrize("options", [[], ["-m", "seed=1,2"]])
def test_a_file_in_the_folders_place_is_refused(options, capsys):
    Path("outputs").write_text("mine")
    assert main(["train", *TINY, *options]) == 1
    assert only_error(capsys).startswith("Error: Cannot write ")
    assert Path("outputs").read_text() == "mine"


@pytest.mark.parametrize("name", ["config.yaml", ".ckpt", "model.lagwise", "metrics.json"])
def test_a_full_disk_leaves_the_earlier_run_whole(name, monkeypatch, capsys):
    assert train() == 0
    earlier, replace = files(), Path.replace

    def fail(self, target):
        if self.suffix == ".partial" and target.name.endswith(name):
            raise FULL
        return replace(self, target)

    monkeypatch.setattr(Path, "replace", fail)
    assert train("seed=1") == 1
    assert only_error(capsys).endswith(f"{name}: {FULL.strerror}.")
    assert files() == earlier


@pytest.mark.parametrize("written", [0, 1])
def test_a_full_disk_under_tensorboards_log_is_one_line(written, monkeypatch, capsys):
    monkeypatch.setattr(RecordWriter, "write", Mock(side_effect=[None] * written + [FULL] * 99))
    assert train() == 1
    assert only_error(capsys) == f"Error: Cannot write run: {FULL.strerror}."
    assert "metrics.json" not in files()


def test_a_real_limit_on_file_size_stops_a_checkpoint_cleanly(capsys):
    resource = pytest.importorskip("resource")
    assert train() == 0
    earlier, limits = files(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, limits[1]))
    try:
        status = train("seed=1", "checkpoint_seconds=0")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 1
    assert only_error(capsys).endswith(f".ckpt: {os.strerror(errno.EFBIG)}.")
    assert files() == earlier
    assert not list(Path("run").glob("checkpoints/*"))


def diverge(monkeypatch, members):
    start = NetworkPopulation.start

    def poisoned(self, problem, seed):
        start(self, problem, seed).weights.data[:, members] = torch.nan
        return self

    monkeypatch.setattr(NetworkPopulation, "start", poisoned)


def test_a_diverged_member_is_dropped_with_a_note(monkeypatch, capsys):
    assert train("model.restarts=2") == 0
    without = pd.read_csv("run/forecast.csv")["forecast"]
    diverge(monkeypatch, 2)
    assert train("model.restarts=3") == 0
    assert "diverged" in capsys.readouterr().out
    assert "diverged" in " ".join(json.loads(files()["metrics.json"])["warnings"])
    np.testing.assert_allclose(pd.read_csv("run/forecast.csv")["forecast"], without, rtol=1e-3)


def test_when_every_member_diverges_there_is_no_forecast(monkeypatch, capsys):
    diverge(monkeypatch, slice(None))
    assert train() == 1
    assert "diverged" in only_error(capsys)
    assert not {"forecast.csv", "model.lagwise", "metrics.json"} & set(files())


def hold_open(monkeypatch, held):
    """As on Windows, a file that is `held` can be neither moved, replaced nor removed."""

    def refusing(method):
        def guarded(*paths, **options):
            if any(Path(path).exists() and held(Path(path)) for path in paths):
                raise PermissionError(errno.EACCES, "Permission denied")
            return method(*paths, **options)

        return guarded

    for name in ("replace", "unlink"):
        monkeypatch.setattr(Path, name, refusing(getattr(Path, name)))


def test_a_table_that_a_spreadsheet_holds_leaves_the_earlier_run_whole(monkeypatch, capsys):
    assert train() == 0
    earlier = files()
    hold_open(monkeypatch, lambda path: path == Path("run/forecast.csv"))
    assert train("seed=1") == 1
    assert re.search(r"forecast\.csv.*close it", only_error(capsys))
    assert files() == earlier
    assert not Path("run/earlier_run").exists()


def test_a_failed_run_puts_back_what_it_can_and_marks_no_mixture_as_finished(monkeypatch, caplog):
    assert train() == 0
    earlier = files()

    def fail(*_):
        hold_open(monkeypatch, lambda path: path == Path("run/forecast.csv"))
        raise FULL

    monkeypatch.setattr(Board, "log_results", fail)
    assert train("seed=1") == 1
    assert files()["model.lagwise"] == earlier["model.lagwise"]
    apart = {path.name: path.read_bytes() for path in Path("run/earlier_run").iterdir()}
    assert apart == {name: earlier[name] for name in ("forecast.csv", "metrics.json")}
    assert "The rest is in" in caplog.text


def test_a_full_disk_is_not_taken_for_a_bad_series(monkeypatch, capsys):
    many_series([60, 60]).to_csv("two.csv", index=False)
    monkeypatch.setattr(os, "fsync", Mock(side_effect=[None, None, FULL] + [None] * 99))
    assert train("data.path=two.csv", "shared=false") == 1
    assert only_error(capsys).endswith(f".ckpt: {FULL.strerror}.")


@pytest.mark.parametrize("folder", ["~/run", "'~/run'", "~/${hydra.job.config_name}"])
def test_a_tilde_is_the_home_for_the_whole_run(folder, tmp_path, monkeypatch):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "my home"))
    assert main(["train", *TINY, f"hydra.run.dir={folder}"]) == 0
    assert list(Path().iterdir()) == [Path("my home")]
    (scores,) = Path("my home").glob("*/metrics.json")
    assert list(scores.parent.glob("events.*"))


def test_a_run_on_any_rank_of_a_cluster_keeps_its_log(monkeypatch):
    # What Lightning makes of SLURM_PROCID=1 as it is imported.
    monkeypatch.setattr(rank_zero_only, "rank", 1)
    assert train() == 0
    assert any(b"train_loss" in content for content in files().values())


def test_redirected_output_holds_any_name_in_any_locale(monkeypatch):
    table = many_series([60, 60]).replace({"s0": "Łódź"}).rename(columns={"y": "zużycie"})
    table.to_csv("two.csv", index=False)
    redirected = io.TextIOWrapper(io.BytesIO(), encoding="cp1252")
    monkeypatch.setattr(sys, "stdout", redirected)
    assert train("data.path=two.csv", "data.target=zużycie") == 0
    assert main(["forecast", "run=run"]) == 0
    printed = redirected.buffer.getvalue()
    assert "zużycie".encode() in printed
    assert printed.splitlines()[-5:] == files()["forecast.csv"].splitlines()
    assert redirected.encoding == "cp1252"

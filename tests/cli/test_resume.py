import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from omegaconf import OmegaConf

from lagwise.app.cli.main import main
from lagwise.app.cli.watching import RunMonitor

TINY = ["lags=4", "horizon=2", "report=false", "model.neurons=3", "model.weight_decay=0.1"]
TINY += ["recipe.level=none", "recipe.transform=none", "checkpoint_seconds=0", "data.path=y.csv"]
LBFGS = [*TINY, "optimizer=lbfgs", "optimizer.iterations=40"]
ADAM = [*TINY, "optimizer=adam", "optimizer.iterations=150"]
RESULTS = ("forecast.csv", "selection.csv", "metrics.json")

# Dies in the third round of a stage, so that two rounds of it are in a checkpoint.
DOOMED = """
import os, signal, sys
from lagwise.app.cli.main import main
from lagwise.app.cli.watching import RunMonitor

def on_round(self, loss, progress, rounds=[]):
    if (self._phase, self._stage) == ("final", "training"):
        rounds.append(progress)
    if len(rounds) == 3:
        os.kill(os.getpid(), signal.SIGKILL)

RunMonitor.on_round = on_round
main(sys.argv[1:])
"""


class Rounds:
    """Counts rounds of training, and sends this process a signal in one of them."""

    def __init__(self):
        self.seen, self.stop_at, self.signal = [], None, signal.SIGINT

    def __call__(self, loss, progress):
        self.seen.append(progress)
        if len(self.seen) == self.stop_at:
            signal.raise_signal(self.signal)

    def of(self, *arguments, stop_at=None, status=0):
        self.seen, self.stop_at = [], stop_at
        assert main(["train", *arguments]) == status
        return self.seen


@pytest.fixture
def rounds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("y.csv", np.sin(np.arange(300) / 3) + np.random.default_rng(0).normal(0, 0.2, 300))
    counter = Rounds()
    monkeypatch.setattr(RunMonitor, "on_round", counter)
    # A shell starts background commands with Ctrl-C ignored.
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield counter
    signal.signal(signal.SIGINT, usual)


def results(folder):
    return {name: Path(folder, name).read_text() for name in RESULTS}


def looks_finished(folder):
    return any(Path(folder, name).exists() for name in (*RESULTS, "model.lagwise"))


def test_a_killed_process_is_resumed_where_it_died(rounds):
    command = [sys.executable, "-c", DOOMED, "train", *LBFGS, "hydra.run.dir=killed"]
    killed = subprocess.run(command, capture_output=True, timeout=200)
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert not looks_finished("killed")

    whole = rounds.of(*LBFGS, "hydra.run.dir=whole")
    rest = rounds.of("resume=killed")
    assert rest == whole[-len(rest) :]
    assert rest[0] == whole[2]
    assert results("killed") == results("whole")
    assert not Path("killed/checkpoints").exists()


@pytest.mark.parametrize(
    ("options", "number"),
    [
        (ADAM, signal.SIGINT),
        ([*ADAM, "strategy=recursive"], signal.SIGTERM),
        ([*LBFGS, "strategy=dirrec"], signal.SIGINT),
    ],
)
def test_a_run_that_is_stopped_twice_ends_as_an_unbroken_one(options, number, rounds, capsys):
    whole = rounds.of(*options, "hydra.run.dir=whole")
    rounds.signal, middle = number, len(whole) // 2
    rounds.of(*options, "hydra.run.dir=année (1)", stop_at=2, status=128 + number)
    assert "resume=année (1)" in capsys.readouterr().out
    rounds.of("resume=année (1)", stop_at=middle, status=128 + number)
    assert not looks_finished("année (1)")

    # Only the two rounds in which the signals came are done again.
    assert rounds.of("resume=année (1)") == whole[middle:]
    assert results("année (1)") == results("whole")


def test_a_folder_that_begins_like_an_address_is_resumed(rounds):
    whole = rounds.of(*ADAM, "hydra.run.dir=whole")
    rounds.of(*ADAM, "hydra.run.dir=http_traffic", stop_at=len(whole), status=130)
    assert rounds.of("resume=http_traffic") == whole[-1:]


def test_damaged_checkpoints_are_trained_again(rounds, caplog):
    whole = rounds.of(*ADAM, "hydra.run.dir=whole")
    rounds.of(*ADAM, "hydra.run.dir=run", stop_at=len(whole), status=130)
    cut, *changed = sorted(Path("run/checkpoints").iterdir())
    cut.write_bytes(cut.read_bytes()[:100])
    for path in changed:
        content = path.read_bytes()
        assert b"weights" in content
        path.write_bytes(content.replace(b"weights", b"weighed"))

    assert rounds.of("resume=run") == whole
    assert caplog.text.count("is damaged") == 1 + len(changed)
    damaged, sound = results("run"), results("whole")
    scores = [json.loads(files.pop("metrics.json")) for files in (damaged, sound)]
    scores[0]["warnings"] = [text for text in scores[0]["warnings"] if "is damaged" not in text]
    assert (damaged, scores[0]) == (sound, scores[1])


def test_a_stopped_run_does_not_pass_for_the_earlier_one_in_its_folder(rounds):
    rounds.of(*ADAM, "hydra.run.dir=run")
    earlier, model = results("run"), Path("run/model.lagwise").read_bytes()
    Path("run/checkpoints").mkdir()
    Path("run/checkpoints/mine.ckpt").write_text("not lagwise's")

    rounds.of(*ADAM, "seed=1", "hydra.run.dir=run", stop_at=2, status=130)
    assert not looks_finished("run")
    assert Path("run/earlier_run/model.lagwise").read_bytes() == model

    rounds.of("resume=run")
    assert results("run") != earlier
    assert not Path("run/earlier_run").exists()
    assert [path.name for path in Path("run/checkpoints").iterdir()] == ["mine.ckpt"]


def test_a_job_of_a_sweep_is_resumed_like_any_run(rounds, capsys):
    whole = rounds.of(*ADAM, "seed=1", "hydra.run.dir=whole")
    rounds.of("-m", *ADAM, "seed=1,2", "hydra.sweep.dir=sweep", stop_at=3, status=130)
    rounds.of("resume=sweep", status=1)
    assert "such as resume=sweep/0" in capsys.readouterr().err
    assert rounds.of("resume=sweep/0") == whole[2:]
    assert results("sweep/0") == results("whole")
    assert rounds.of("resume=sweep/0") == []
    assert "already finished" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("command", "folder"),
    [
        ("resume=earlier", "earlier"),
        ("--config-dir earlier --config-name config.yaml hydra.run.dir=again", "again"),
    ],
)
def test_a_saved_config_gets_the_defaults_of_the_keys_that_it_lacks(command, folder, rounds):
    options = ["data.path=y.csv", "lags=4", "horizon=2", "model=linear", "report=false"]
    rounds.of(*options, "hydra.run.dir=whole")
    config = OmegaConf.load("whole/config.yaml")
    del config.origin, config.details, config.data.layout, config.data.events, config.recipe.prune
    Path("earlier").mkdir()
    OmegaConf.save(config, "earlier/config.yaml")
    rounds.of(*command.split())
    assert results(folder) == results("whole")
    assert OmegaConf.load("earlier/config.yaml") == config
    if folder != "earlier":
        assert OmegaConf.load(f"{folder}/config.yaml") == OmegaConf.load("whole/config.yaml")


@pytest.mark.parametrize(
    ("config", "more", "message"),
    [
        (None, [], "no run to resume"),
        ("a: [", [], "damaged"),
        ("seed: 0", [], "not the whole config"),
        (None, ["seed=1"], "takes no other option"),
    ],
)
def test_what_cannot_be_resumed_is_refused(config, more, message, rounds, capsys):
    if config is not None:
        Path("run").mkdir()
        Path("run/config.yaml").write_text(config)
    rounds.of("resume=run", *more, status=1)
    assert message in capsys.readouterr().err
    assert Path("run").exists() == (config is not None)

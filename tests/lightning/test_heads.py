import json
import os
import runpy
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from omegaconf import OmegaConf

from lagwise import Forecaster, LagwiseError
from lagwise.lightning import DirectHead, DirRecHead, Preselection, RecursiveHead, WindowDataModule
from lagwise.optim import LBFGS, Adam
from planted import autoregression, hourly, many_series

# Lightning's advice on workers and logging intervals is meant for larger data.
pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\.")
each_head = pytest.mark.parametrize("kind", [DirectHead, RecursiveHead, DirRecHead])

TIME = np.arange(604)
WAVE = 50 + 10 * np.sin(0.7 * TIME) ** 3
TABLE = pd.DataFrame({"load": WAVE + autoregression({1: 0.0}, 604, noise=0.1)})[:600]


def module(optimizer="adam", **options):
    size = 64 if optimizer == "adam" else None
    options = {"lags": 8, "horizon": 4, "validation": 0.2, "batch_size": size} | options
    return WindowDataModule(TABLE, target="load", **options)


def own_network(inputs):
    torch.manual_seed(inputs)
    return torch.nn.Sequential(torch.nn.Linear(inputs, 8), torch.nn.ReLU(), torch.nn.Linear(8, 1))


@each_head
@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm"])
def test_a_head_trains_under_a_users_trainer(kind, optimizer, trainer, tmp_path):
    data = module(optimizer)
    masks = Preselection(selector="sisal").fit(data)
    assert (masks.mask.dtype, masks.mask.shape) == (torch.bool, (4, 8))
    head = kind(masks, neurons=8, weight_decay=0.1, optimizer=optimizer)
    stopping, best = EarlyStopping("val_loss", 1e-3), ModelCheckpoint(monitor="val_loss")
    logger = CSVLogger(tmp_path)
    run = trainer(max_epochs=50, callbacks=[stopping, best], logger=logger)
    run.fit(head, datamodule=data)
    assert isinstance(run.optimizers[0], torch.optim.Optimizer)
    assert 0 < stopping.stopped_epoch < 49
    curves = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    assert curves["train_loss"].dropna().iloc[-1] < curves["train_loss"].dropna().iloc[0]
    assert curves["val_loss"].min() == pytest.approx(float(best.best_model_score))

    loaded = kind.load_from_checkpoint(best.best_model_path)
    (validated,) = run.validate(loaded, datamodule=data, verbose=False)
    assert validated["val_loss"] == pytest.approx(float(best.best_model_score))
    assert run.test(loaded, datamodule=data, verbose=False)[0]["test_loss"] < 0.02
    (forecast,) = run.predict(loaded, datamodule=data)
    np.testing.assert_allclose(forecast[0], WAVE[600:], atol=1.5)

    loaded.to_forecaster(data).save(tmp_path / "model.lagwise")
    saved = Forecaster.load(tmp_path / "model.lagwise").predict(levels=[80])
    np.testing.assert_allclose(saved["forecast"], forecast[0], rtol=1e-5)
    assert (saved["upper_80"] - saved["forecast"]).between(0.05, 2).all()


@each_head
@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_a_head_takes_a_users_network_and_loss(kind, optimizer, trainer, tmp_path):
    data = module(optimizer)
    own = {"network": lambda inputs: own_network(inputs), "loss": torch.nn.L1Loss()}
    head = kind(Preselection("none").fit(data), optimizer=optimizer, **own)
    run = trainer(max_epochs=25)
    run.fit(head, datamodule=data)
    run.save_checkpoint(tmp_path / "own.ckpt")
    with pytest.raises(LagwiseError, match="network="):
        kind.load_from_checkpoint(tmp_path / "own.ckpt")
    loaded = kind.load_from_checkpoint(tmp_path / "own.ckpt", **own)
    np.testing.assert_allclose(run.predict(loaded, datamodule=data)[0][0], WAVE[600:], atol=1.5)

    x, y = (torch.cat(part) for part in zip(*data.val_dataloader(), strict=True))
    forecast = loaded(x).detach()
    expected = (forecast - y[:, : forecast.shape[1]]).abs().nanmean()
    (validated,) = run.validate(loaded, datamodule=data, verbose=False)
    assert validated["val_loss"] == pytest.approx(float(expected), rel=1e-4)
    np.testing.assert_allclose(
        loaded.to_forecaster(data).predict()["forecast"], WAVE[600:], atol=1.5
    )


@each_head
def test_the_logged_mae_is_the_mean_over_all_observed_truths(kind, trainer):
    data = module(batch_size=16)
    head = kind(Preselection().fit(data), 2)
    x, y = (torch.cat(part) for part in zip(*data.val_dataloader(), strict=True))
    y[16:37] = torch.nan  # One batch has no truth at all, and the next only some.
    forecast = head(x).detach()
    expected = float((forecast - y[:, : forecast.shape[1]]).abs().nanmean())
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, y), 16)
    for name, run in (("val_mae", trainer().validate), ("test_mae", trainer().test)):
        assert run(head, loader, verbose=False)[0][name] == pytest.approx(expected, rel=1e-5)
    assert not any("mae" in name for name in head.state_dict())


def test_a_users_loss_steers_the_built_in_networks(trainer):
    def pinball(forecast, truth):
        return torch.maximum(0.9 * (truth - forecast), 0.1 * (forecast - truth))

    data = WindowDataModule(autoregression({1: 0.0}, 2000), lags=2, horizon=1)
    head = DirectHead(Preselection().fit(data), neurons=2, loss=pinball, learning_rate=0.05)
    trainer(max_epochs=25).fit(head, datamodule=data)
    assert head.to_forecaster(data).predict()["forecast"][0] == pytest.approx(1.28, abs=0.2)


@pytest.mark.parametrize("huber", [None, 0.2])
def test_the_written_gradient_reaches_the_parameters_as_autograds_would(huber):
    data = module(batch_size=None)
    masks, (x, y) = Preselection().fit(data), next(iter(data.train_dataloader()))
    fast = DirectHead(masks, 3, 5.0, huber=huber)
    plain = DirectHead(masks, 3, 5.0, loss=fast.error)
    losses = [head.training_step((x, y)) for head in (fast, plain)]
    torch.testing.assert_close(*losses)
    sum(losses).backward()
    torch.testing.assert_close(*(head.networks.weights.grad for head in (fast, plain)))


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm", Adam(5), LBFGS(45)], ids=str)
def test_training_ends_at_max_steps_or_at_the_optimizers_own_limit(optimizer, trainer):
    data, run = module(batch_size=None), trainer(max_steps=7)
    run.fit(DirectHead(Preselection().fit(data), 2, optimizer=optimizer), datamodule=data)
    assert run.global_step == (7 if isinstance(optimizer, str) else 5)


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm"])
def test_training_goes_on_from_a_checkpoint_as_if_unbroken(optimizer, trainer, tmp_path):
    data = module(optimizer)
    whole, resumed = (DirectHead(Preselection().fit(data), 3, 0.1, optimizer) for _ in range(2))
    every = ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    trainer(max_epochs=4, callbacks=[every]).fit(whole, datamodule=data)
    trainer(max_epochs=4).fit(resumed, datamodule=data, ckpt_path=tmp_path / "epoch=1.ckpt")
    assert torch.equal(resumed.networks.weights, whole.networks.weights)


def test_dirrec_reads_earlier_forecasts_and_never_their_true_values(trainer):
    """The true step 1 would explain half of step 2's variance, and nothing else explains any."""
    values = np.convolve(autoregression({1: 0.0}, 3000), [1, 1], "valid")
    data = WindowDataModule(values, lags=3, horizon=2, batch_size=None)
    head = DirRecHead(Preselection("none").fit(data), 2, optimizer="lbfgs")
    trainer(max_epochs=5).fit(head, datamodule=data)
    x, y = next(iter(data.train_dataloader()))
    forecast = head(x).detach()
    torch.testing.assert_close(head.inputs(x)[:, 3], forecast[:, 0])
    assert (forecast - y)[:, 1].square().nanmean() > 0.95
    names = head.to_forecaster(data).selection_.query("step == 2")["input"]
    assert names.str.contains("forecast for step 1").any()


def test_a_mask_that_is_edited_by_hand_decides_what_a_step_reads():
    data = module()
    masks = Preselection().fit(data)
    masks.mask[0] = torch.arange(8) == 7
    kept = DirectHead(masks).to_forecaster(data).selection_.query("step == 1")
    assert kept["input"].tolist() == ["load lag 8"]
    assert masks(torch.ones(1, 8))[0, 0].tolist() == [0] * 7 + [1]


def test_many_series_are_predicted_each_in_its_own_units(trainer):
    table = many_series([207, 207])
    newest = table["ds"] > table["ds"].max() - pd.Timedelta(days=7)
    data = WindowDataModule(table[~newest], horizon=7, batch_size=None)
    head, run = DirectHead(Preselection().fit(data), 2, 2.0, "lbfgs"), trainer(max_epochs=3)
    run.fit(head, datamodule=data)
    np.testing.assert_allclose(run.predict(head, data)[0].flatten(), table["y"][newest], rtol=0.05)


def test_settings_from_hydra_leave_a_checkpoint_that_loads(trainer, tmp_path):
    cfg = OmegaConf.create({"horizon": [1, 3], "optimizer": {"name": "adam", "iterations": 3}})
    data, run = module(horizon=cfg.horizon), trainer(max_epochs=1)
    run.fit(DirectHead(Preselection().fit(data), np.int64(2), optimizer=cfg.optimizer), data)
    run.save_checkpoint(tmp_path / "head.ckpt")
    loaded = DirectHead.load_from_checkpoint(tmp_path / "head.ckpt", weights_only=True)
    assert loaded.optimizer == Adam(3)


def test_mistakes_are_named(trainer):
    data = module()
    masks = Preselection().fit(data)
    with pytest.raises(LagwiseError, match="not fitted"):
        DirectHead(Preselection())
    with pytest.raises(LagwiseError, match="Did you mean 'neurons'"):
        DirectHead(masks, nuerons=3)
    with pytest.raises(LagwiseError, match="optimizer=lm needs the built-in"):
        DirectHead(masks, optimizer="lm", network=own_network)
    with pytest.raises(LagwiseError, match="a new module for each step"):
        DirectHead(masks, network=own_network(8))
    with pytest.raises(LagwiseError, match="batch_size=None"):
        trainer(max_epochs=1).fit(DirectHead(masks, optimizer="lbfgs"), data)
    with pytest.raises(LagwiseError, match="other training rows"):
        DirectHead(masks).to_forecaster(module(validation=0.5))
    with pytest.raises(LagwiseError, match="step 1"):
        RecursiveHead(Preselection().fit(module(horizon=[2, 3])))
    undelayed = WindowDataModule(hourly(), "load", past="wind", lags=4, horizon=3)
    with pytest.raises(LagwiseError, match="past columns"):
        trainer(max_epochs=1).fit(RecursiveHead(Preselection().fit(undelayed)), undelayed)


DISTRIBUTED = """
import json, sys
import lightning as L, torch
from lagwise import load_laser
from lagwise.evaluation.metrics import score
from lagwise.lightning import DirectHead, DirRecHead, Preselection, WindowDataModule

devices, results = int(sys.argv[1]), {}
for kind, optimizer, epochs in ((DirectHead, "adam", 25), (DirRecHead, "lbfgs", 3)):
    size = 128 // devices if optimizer == "adam" else None
    data = WindowDataModule(load_laser()[:2560], lags=8, horizon=3, batch_size=size)
    head = kind(Preselection().fit(data), neurons=6, optimizer=optimizer)
    strategy = "ddp" if devices > 1 else "auto"
    trainer = L.Trainer(
        accelerator="cpu", devices=devices, strategy=strategy, max_epochs=epochs, logger=False,
        enable_checkpointing=False, enable_progress_bar=False,
    )
    trainer.fit(head, datamodule=data)
    weights = head.all_gather(head.networks.weights.detach().flatten()).reshape(devices, -1)
    assert torch.equal(weights[0], weights[-1])
    results[optimizer] = float(trainer.callback_metrics["val_loss"])
    results[f"{optimizer} mae"] = float(trainer.callback_metrics["val_mae"])
assert score([trainer.global_rank], [0], [0], [1])["mae"] == trainer.global_rank
if trainer.is_global_zero:
    print(json.dumps(results))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_reach_the_validation_loss_of_one(tmp_path, monkeypatch):
    (tmp_path / "train.py").write_text(DISTRIBUTED)
    loopback = os.environ | {"GLOO_SOCKET_IFNAME": "lo", "MASTER_ADDR": "127.0.0.1"}

    command = [sys.executable, "train.py", "2"]
    done = subprocess.run(
        command, cwd=tmp_path, env=loopback, capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    two = json.loads(next(line for line in done.stdout.splitlines() if line[:1] == "{"))
    monkeypatch.setattr(sys, "argv", ["train.py", "1"])
    one = runpy.run_path(str(tmp_path / "train.py"))["results"]
    assert one["adam"] < 0.3  # The linear start has about 0.5.
    assert two == pytest.approx(one, rel=0.1)


def test_recursion_forecasts_many_series_in_several_threads(trainer, monkeypatch):
    data = WindowDataModule(many_series([60, 60]), lags=3, horizon=2, batch_size=None)
    head = RecursiveHead(Preselection().fit(data), 2)
    (expected,) = trainer().predict(head, data)
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr("lagwise.forecasting.pipelines.in_threads", lambda *a: [*pool.map(*a)])
        torch.testing.assert_close(trainer().predict(head, data)[0], expected)

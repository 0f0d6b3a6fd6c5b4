"""The heads under what else a Trainer offers: checkpoints, tuning, precisions and compilers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, LearningRateFinder, LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.tuner import Tuner

from lagwise import Forecaster, LagwiseError, load_laser
from lagwise.lightning import DirectHead, DirRecHead, Preselection, RecursiveHead, WindowDataModule
from lagwise.optim import Adam
from planted import BRIEF, TINY, linear

pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\.")
LASER = load_laser()[:1000]


def laser(**options):
    return WindowDataModule(LASER, **{"lags": 8, "horizon": 2} | options)


def own_network(inputs):
    torch.manual_seed(inputs)
    return torch.nn.Linear(inputs, 1)


@pytest.fixture
def saved(trainer, tmp_path):
    """A trained head's data, its checkpoint and its scores."""
    data, run, path = laser(), trainer(max_epochs=1), tmp_path / "head.ckpt"
    head = DirectHead(Preselection().fit(data), 2)
    run.fit(head, data)
    run.save_checkpoint(path)
    return data, path, run.test(head, data, verbose=False)


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize("stage", ["fit", "validate", "test", "predict"])
def test_a_checkpoint_loads_only_onto_the_masks_that_it_was_trained_with(
    stage, older, saved, trainer
):
    data, path, scores = saved
    if older:
        torch.save({k: v for k, v in torch.load(path).items() if k != "wiring"}, path)
    same, shifted, reordered = (Preselection().fit(data) for _ in range(3))
    shifted.mask = shifted.mask.roll(1, dims=1)
    reordered.selections = [replace(one, ranking=one.columns[::-1]) for one in same.selections]
    for masks in (shifted, reordered, Preselection().fit(laser(horizon=[2, 3]))):
        with pytest.raises(LagwiseError, match="load_from_checkpoint"):
            getattr(trainer(max_epochs=2), stage)(DirectHead(masks, 2), data, ckpt_path=path)
    for head in (DirectHead(same, 2), DirectHead.load_from_checkpoint(path)):
        assert trainer().test(head, data, ckpt_path=path, verbose=False) == scores


def test_a_checkpoint_of_another_strategy_is_refused(saved):
    with pytest.raises(LagwiseError, match="the class that saved it"):
        DirRecHead.load_from_checkpoint(saved[1])


@pytest.mark.parametrize("stage", ["fit", "validate", "test", "predict"])
def test_a_datamodule_with_other_lags_or_steps_is_refused(stage, trainer):
    head, run = DirectHead(Preselection().fit(laser()), 2), getattr(trainer(max_epochs=1), stage)
    with pytest.raises(LagwiseError, match="other inputs"):
        run(head, datamodule=laser(lags=9))
    with pytest.raises(LagwiseError, match="other steps"):
        run(head, datamodule=laser(horizon=[2, 3]))


def test_a_loader_is_checked_as_its_datamodule_is(trainer):
    with pytest.raises(LagwiseError, match="other inputs"):
        trainer(max_epochs=1).fit(
            DirectHead(Preselection().fit(laser())), laser(lags=9).train_dataloader()
        )


def test_other_training_rows_are_warned_of_once(trainer, tmp_path, caplog):
    data, other, run = laser(), laser(validation=0.5), trainer(max_epochs=2)
    run.fit(DirectHead(Preselection("none").fit(data), 2), other)
    run.save_checkpoint(tmp_path / "head.ckpt")
    head = DirectHead(Preselection("none").fit(other), 2)
    trainer().test(head, other, ckpt_path=tmp_path / "head.ckpt", verbose=False)
    warned = [text.split(" has ")[0] for text in caplog.messages if "other training rows" in text]
    assert warned == ["This DataModule", "This checkpoint"]


@pytest.mark.parametrize("as_callback", [False, True])
@pytest.mark.parametrize("optimizer", ["adam", Adam(30)], ids=str)
def test_the_rate_finder_suggests_a_useful_rate_which_training_then_takes(
    optimizer, as_callback, trainer, tmp_path
):
    data, finder = laser(), LearningRateFinder()
    masks = Preselection().fit(data)
    head = DirectHead(masks, 8, optimizer=optimizer)
    run = trainer(max_epochs=10, callbacks=[finder] * as_callback, enable_checkpointing=False)
    found = None if as_callback else Tuner(run).lr_find(head, data)
    run.fit(head, data)
    rate = (found or finder.optimal_lr).suggestion()
    assert 0.01 < rate < 0.3
    assert run.global_step == 30
    assert run.lr_scheduler_configs[0].scheduler.base_lrs == [rate]
    run.save_checkpoint(tmp_path / "head.ckpt")
    assert DirectHead.load_from_checkpoint(tmp_path / "head.ckpt").learning_rate == rate
    if not as_callback:
        given = optimizer if optimizer == "adam" else Adam(30, learning_rate=rate)
        by_hand = DirectHead(masks, 8, optimizer=given, learning_rate=rate)
        trainer(max_epochs=10).fit(by_hand, data)
        assert torch.equal(head.networks.weights, by_hand.networks.weights)


def test_a_rate_for_an_optimizer_that_takes_none_is_warned_of(caplog):
    DirectHead(Preselection().fit(laser()), optimizer="lbfgs").learning_rate = 0.1
    assert "takes no learning rate" in caplog.text


def test_gradients_are_clipped_under_mixed_precision(trainer):
    data, norms = laser(), []
    head = DirectHead(Preselection().fit(data), 2)
    weights = head.networks.weights
    watch = LambdaCallback(on_train_batch_end=lambda *_: norms.append(float(weights.grad.norm())))
    run = trainer(max_epochs=1, precision="bf16-mixed", gradient_clip_val=0.01, callbacks=[watch])
    run.fit(head, data)
    assert norms == pytest.approx([0.01] * 3, rel=1e-3)


@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
@pytest.mark.parametrize("optimizer", ["adam", "lbfgs", "lm"])
def test_a_head_of_16_bits_learns_and_becomes_a_forecaster(optimizer, precision, trainer, tmp_path):
    data, run = laser(batch_size=None), trainer(max_epochs=3, precision=precision)
    head = DirectHead(Preselection().fit(data), 2, optimizer=optimizer)
    before = float(
        head.networks.losses(head.networks.objective(*data.train_dataloader().dataset[0]))
        .detach()
        .mean()
    )
    run.fit(head, data)
    assert head.loss < before * (1.05 if optimizer == "adam" else 0.9)
    head.to_forecaster(data).save(tmp_path / "model.lagwise")
    forecast = Forecaster.load(tmp_path / "model.lagwise").predict()["forecast"]
    np.testing.assert_allclose(forecast, trainer().predict(head.float(), data)[0][0], rtol=1e-5)


@pytest.mark.parametrize("optimizer", ["lbfgs", "lm", Adam(5)], ids=str)
def test_the_rate_monitor_finds_no_decay_in_the_optimizer(optimizer, tmp_path):
    monitor = LearningRateMonitor(log_weight_decay=True)
    forecaster = linear(model=TINY, optimizer=optimizer)
    forecaster.fit(LASER[:100], callbacks=[monitor], logger=CSVLogger(tmp_path))
    assert list(monitor.last_weight_decay_values.values()) == [0]


@pytest.mark.filterwarnings(r"ignore:::torch\.")
@pytest.mark.parametrize(
    ("kind", "optimizer", "network"),
    [(DirectHead, "adam", None), (RecursiveHead, "lm", None), (DirRecHead, "adam", own_network)],
)
def test_a_compiled_head_trains_and_forecasts_as_a_plain_one(kind, optimizer, network, trainer):
    data, results = laser(batch_size=None), []
    masks = Preselection().fit(data)
    plain, compiled = (kind(masks, 2, optimizer=optimizer, network=network) for _ in range(2))
    torch.compiler.reset()
    for head in (plain, torch.compile(compiled, backend="eager")):
        run = trainer(max_epochs=2)
        run.fit(head, data)
        results.append((run.test(head, data, verbose=False), run.predict(head, data)))
    torch.testing.assert_close(*results, rtol=1e-5, atol=0)


def assert_exports(head, width):
    rows = torch.export.Dim("rows")
    program = torch.export.export(head, (torch.ones(7, width),), dynamic_shapes=[{0: rows}])
    for x in torch.linspace(-1, 1, 21 * width).view(21, width).split([1, 20]):
        torch.testing.assert_close(program.module()(x), head(x))


@pytest.mark.parametrize("network", [None, own_network])
@pytest.mark.parametrize("kind", [DirectHead, RecursiveHead, DirRecHead])
def test_an_exported_head_takes_batches_of_any_size(kind, network):
    assert_exports(kind(Preselection().fit(laser()), 2, network=network), 8)


def test_a_head_of_experts_exports_too():
    heads = []
    keep = LambdaCallback(on_fit_end=lambda trainer, head: heads.append(head))
    linear(model="experts", optimizer=BRIEF).fit(LASER[:200], callbacks=[keep])
    assert_exports(heads[0], 6)

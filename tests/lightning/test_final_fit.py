"""`Forecaster.fit` trains what it saves with the public classes, under the caller's eyes."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger

from lagwise import Forecaster, LagwiseError, load_laser
from lagwise.lightning import DirectHead, DirRecHead, Preselection, RecursiveHead, WindowDataModule
from lagwise.models import MLP
from lagwise.optim import LBFGS, Adam
from lagwise.regression.jobs import complete
from planted import BRIEF, PLAIN, TINY, autoregression, linear, quick

VALUES = np.sin(0.7 * np.arange(300)) ** 3 + autoregression({1: 0.0}, 300, noise=0.1)


@pytest.mark.parametrize("kind", [DirectHead, RecursiveHead, DirRecHead])
def test_the_saved_networks_are_those_that_a_callback_sees(kind):
    seen = []

    def silence(trainer, head):
        seen.append((type(head), type(head.masks), type(trainer.datamodule)))
        head.networks.weights.data.zero_()

    forecaster = linear(strategy=kind.strategy, model=TINY, optimizer=BRIEF)
    forecaster.fit(100 + VALUES, callbacks=[LambdaCallback(on_train_end=silence)])
    assert set(seen) == {(kind, Preselection, WindowDataModule)}
    np.testing.assert_allclose(forecaster.predict()["forecast"], 100 + VALUES.mean(), atol=0.02)


def test_a_default_fit_goes_through_the_datamodule_the_preselection_and_a_head(monkeypatch):
    made, calls = [], {WindowDataModule: "__init__", Preselection: "fit", Trainer: "fit"}

    def noting(kind, method):
        def noted(*arguments, **keywords):
            made.append((kind, *arguments))
            return method(*arguments, **keywords)

        return noted

    for kind, name in calls.items():
        monkeypatch.setattr(kind, name, noting(kind, getattr(kind, name)))
    forecaster = Forecaster(horizon=2).fit(load_laser()[:1000])
    assert [kind for kind, *_ in made[:3]] == list(calls)
    (_, data, _), (_, masks, design, *_), (_, _, head) = made[:3]
    assert design is data.design
    assert type(head) is DirectHead
    saved = [step for pipeline in forecaster.fitted_.leading() for step in pipeline.models]
    assert [step.selections[0].ranking.tolist() for step in saved] == [
        selection.ranking.tolist() for selection in masks.selections
    ]
    assert [set(step.columns) for step in saved] == [set(row) for row in head.masks.columns()]


@pytest.mark.parametrize("optimizer", [LBFGS(25), Adam(120, batch=64)])
def test_a_trainer_and_the_plain_loop_of_validation_train_alike(optimizer, monkeypatch):
    forecaster = linear(model=TINY, optimizer=optimizer)
    under_trainer = forecaster.fit(VALUES).predict()
    monkeypatch.setattr("lagwise.lightning.trainer.train_head", lambda job, *_: complete(job))
    pd.testing.assert_frame_equal(forecaster.fit(VALUES).predict(), under_trainer, check_exact=True)


def test_only_the_final_fit_builds_a_trainer_and_each_has_its_own_curves(tmp_path):
    trainers, logger = [], CSVLogger(tmp_path)
    count = LambdaCallback(on_fit_start=lambda trainer, head: trainers.append(trainer))
    forecaster = quick(horizon=2, strategy="dirrec", model=MLP([2, 3]))
    forecaster.fit(VALUES, callbacks=count, logger=logger)
    assert len(trainers) == 2 * sum("mlp" in choice for choice in forecaster.choices_)
    assert all(trainer.logger is logger for trainer in trainers)
    curves = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    for name in ("train_loss", "val_loss", "val_mae", "train_loss/2", "val_loss/2", "val_mae/2"):
        assert curves.dropna(subset=name)["epoch"].tolist() == [0, 1]
    unwatched = replace(forecaster).fit(VALUES).predict()
    pd.testing.assert_frame_equal(forecaster.predict(), unwatched, check_exact=True)


def test_the_validation_curve_is_out_of_sample_and_can_stop_each_training(tmp_path):
    noise, logger = autoregression({1: 0.0}, 150), CSVLogger(tmp_path)
    model = MLP(30, 0.0, restarts=1, huber=None)
    forecaster = Forecaster(2, 8, "dirrec", "none", model, LBFGS(200), recipe=PLAIN)
    forecaster.fit(noise, logger=logger, callbacks=[EarlyStopping("val_loss", patience=4)])
    curves = pd.read_csv(f"{logger.log_dir}/metrics.csv")
    for suffix in ("", "/2"):
        training, validation = (curves[n + suffix].dropna() for n in ("train_loss", "val_loss"))
        assert len(training) == 5
        assert training.iloc[-1] < 0.5
        assert validation.iloc[-1] > 1.5


@pytest.mark.parametrize("model", ["mlp", "experts"])
def test_a_callers_checkpoint_loads_as_a_head(model, tmp_path):
    heads, checkpoint = [], ModelCheckpoint(tmp_path)
    keep = LambdaCallback(on_fit_end=lambda trainer, head: heads.append(head))
    linear(model=model, optimizer=BRIEF).fit(VALUES, callbacks=[checkpoint, keep])
    x = torch.ones(1, 6)
    assert torch.equal(DirectHead.load_from_checkpoint(checkpoint.best_model_path)(x), heads[0](x))


def test_callbacks_that_cannot_run_are_not_ignored_in_silence():
    assert "no callback ran" in linear().fit(VALUES, callbacks=[LambdaCallback()]).warnings_[0]
    with pytest.raises(LagwiseError, match="callbacks takes"):
        linear().fit(VALUES, callbacks=[print])


def test_a_fit_leaves_torchs_random_numbers_alone():
    before = torch.get_rng_state()
    linear(model=TINY, optimizer=Adam(5)).fit(VALUES)
    assert torch.equal(torch.get_rng_state(), before)

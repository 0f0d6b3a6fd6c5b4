import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.metrics import mean_pinball_loss

from lagwise import Forecaster, LagwiseError
from lagwise.lightning import Preselection, QuantileHead, WindowDataModule
from lagwise.models import Quantile
from lagwise.optim import Adam
from planted import autoregression

# Lightning's advice on workers and logging intervals is meant for larger data.
pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\.")
VALUES = 10 + autoregression({1: 0.8}, 3000)


@pytest.fixture(scope="module")
def data():
    return WindowDataModule(VALUES, lags=6, horizon=3)


def test_it_trains_under_a_users_trainer_and_becomes_a_forecaster(data, trainer, tmp_path):
    head = QuantileHead(Preselection().fit(data), neurons=8)
    best = ModelCheckpoint(monitor="val_loss")
    run = trainer(max_epochs=15, callbacks=[EarlyStopping("val_loss", patience=5), best])
    run.fit(head, datamodule=data)
    head = QuantileHead.load_from_checkpoint(best.best_model_path)
    (logged,) = run.validate(head, datamodule=data, verbose=False)
    x, y = map(torch.cat, zip(*data.val_dataloader(), strict=True))
    quantiles, seen = head(x).detach(), y.isfinite()
    losses = [
        mean_pinball_loss(y[seen], quantiles[seen][:, place], alpha=probability)
        for place, probability in enumerate(head.probabilities)
    ]
    assert logged["val_loss"] == pytest.approx(2 * np.mean(losses), rel=1e-4)
    assert logged["val_loss"] == pytest.approx(float(best.best_model_score))
    # The error's variance after n steps is 1 + 0.64 + ... + 0.64 ** (n - 1).
    spread = (quantiles[..., -2] - quantiles[..., 1]).mean(dim=0) * VALUES[:2100].std() / 2.563
    np.testing.assert_allclose(spread, np.sqrt(np.cumsum(0.64 ** np.arange(3))), rtol=0.12)

    (predicted,) = run.predict(head, datamodule=data)
    head.to_forecaster(data).save(tmp_path / "model.lagwise")
    forecast = Forecaster.load(tmp_path / "model.lagwise").predict(levels=[80])
    np.testing.assert_allclose(forecast["forecast"], predicted[0], rtol=1e-4)
    assert (forecast["upper_80"] - forecast["lower_80"]).between(2, 4.5).all()


def test_a_step_reads_only_what_its_mask_keeps(data):
    masks = Preselection().fit(data)
    masks.mask[:] = torch.eye(3, 6, dtype=torch.bool)
    x = torch.randn(5, 6, generator=torch.Generator().manual_seed(0))
    slopes = torch.autograd.functional.jacobian(QuantileHead(masks), x)
    assert torch.equal(slopes.abs().sum(dim=(0, 2, 3)) > 0, masks.mask)


def test_it_refuses_an_optimizer_that_takes_the_steps_apart(data):
    with pytest.raises(LagwiseError, match="needs adam"):
        QuantileHead(Preselection().fit(data), optimizer="lbfgs")


def test_a_forecaster_trains_it_under_a_trainer(tmp_path):
    logger = CSVLogger(tmp_path)
    Forecaster(3, 6, model=Quantile(8, 20), optimizer=Adam(150)).fit(VALUES, logger=logger)
    curve = pd.read_csv(f"{logger.log_dir}/metrics.csv")["val_loss"].dropna()
    assert len(curve) == 3
    assert curve.iloc[-1] < 0.55

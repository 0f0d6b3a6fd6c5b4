import lightning as L
import numpy as np
import pytest
from torch import nn

from lagwise import LagwiseError
from lagwise.lightning import DirectHead, DirRecHead, Preselection, RecursiveHead, WindowDataModule
from planted import autoregression

VALUES = autoregression({1: 0.9}, 400)
pytestmark = pytest.mark.filterwarnings(r"ignore:::lightning\.")


class Bounded(nn.Module):
    """Unlike the built-in networks, it cannot follow a large value."""

    def __init__(self, inputs):
        super().__init__()
        self.line = nn.Linear(inputs, 1)

    def forward(self, x):
        return 0.1 * self.line(x).tanh()


def trained(kind, network, optimizer="adam"):
    L.seed_everything(0, verbose=False)
    data = WindowDataModule(
        VALUES, lags=3, horizon=2, batch_size=64 if optimizer == "adam" else None
    )
    head = kind(Preselection().fit(data), optimizer=optimizer, network=network, learning_rate=0.1)
    trainer = L.Trainer(max_epochs=8, barebones=True)
    trainer.fit(head, datamodule=data)
    return head.to_forecaster(data), trainer.predict(head, datamodule=data)[0][0]


@pytest.mark.parametrize("kind", [DirectHead, RecursiveHead, DirRecHead])
def test_a_head_with_your_own_network_forecasts_the_same_as_a_forecaster(kind, tmp_path):
    forecaster, expected = trained(kind, lambda inputs: nn.Linear(inputs, 1))
    forecast = forecaster.predict(levels=[80])
    np.testing.assert_allclose(forecast["forecast"], expected, atol=1e-5)
    assert (forecast["lower_80"] < forecast["upper_80"]).all()
    assert (
        forecaster.sensitivity(replications=2).query("step == 1 and lag == 1")["ssd"].item() > 0.8
    )
    with pytest.raises(LagwiseError, match="cannot hold 'your own network'"):
        forecaster.save(tmp_path / "model")


@pytest.mark.parametrize("optimizer", ["adam", "lbfgs"])
def test_a_backtest_trains_that_network_again(optimizer):
    line, bounded = (
        trained(DirectHead, network, optimizer)[0].backtest(VALUES, stride=1).by_step["mae"][0]
        for network in (lambda inputs: nn.Linear(inputs, 1), Bounded)
    )
    # Noise alone costs 0.8.
    assert line < 0.9
    assert bounded > 1.3


def test_it_has_a_report(tmp_path):
    trained(DirectHead, Bounded)[0].report(tmp_path / "report.html")
    assert "your own network" in (tmp_path / "report.html").read_text(encoding="utf-8")

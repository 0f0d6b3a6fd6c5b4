import pandas as pd
import pytest

from lagwise import Forecaster
from lagwise.report import Findings
from planted import autoregression


@pytest.fixture(scope="module")
def forecaster():
    return Forecaster(2, lags=3, model="linear").fit(autoregression({1: 0.8}, 120))


def test_state_holds_the_model_and_its_history(forecaster):
    with pytest.deprecated_call(match="fitted_") as caught:
        state = forecaster.state_
    assert caught[0].filename == __file__
    assert state.trained is forecaster.fitted_
    assert state.history is forecaster.history_
    assert state.panel.series == forecaster.history_.series
    assert not hasattr(Forecaster(), "state_")


@pytest.mark.parametrize("by_name", [True, False])
def test_findings_take_trained_and_levels(forecaster, by_name):
    given = {"trained": forecaster.fitted_, "data": forecaster.history_}
    given |= {"backtest": None, "levels": [50]}
    with pytest.deprecated_call():
        findings = Findings(**given) if by_name else Findings(*given.values())
    pd.testing.assert_frame_equal(findings.forecast, forecaster.predict(levels=[50]))
    with pytest.deprecated_call():
        assert (findings.trained, findings.levels) == (forecaster.fitted_, (50,))

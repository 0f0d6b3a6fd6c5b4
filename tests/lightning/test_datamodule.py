import numpy as np
import pytest
import torch

from lagwise import LagwiseError
from lagwise.lightning import WindowDataModule
from planted import hourly


def rows(data, loader):
    """A loader's inputs and targets in the table's units, where a value is its row's number."""
    x, y = (torch.cat(part).double().numpy() for part in zip(*loader, strict=True))
    inputs = data.design.inputs
    return inputs.scaling.undo(x).round(), inputs.output_scaling.undo(y).round()


@pytest.mark.parametrize("batch_size", [None, 16])
def test_the_parts_follow_each_other_in_time_and_share_no_target(batch_size):
    data = WindowDataModule(np.arange(200.0), lags=3, horizon=2, batch_size=batch_size)
    loaders = (data.train_dataloader(), data.val_dataloader(), data.test_dataloader())
    for loader, first, stop in zip(loaders, (3, 140, 180), (140, 180, 200), strict=True):
        x, y = rows(data, loader)
        np.testing.assert_array_equal(np.sort(y[:, 0]), np.arange(first, stop))
        np.testing.assert_array_equal(x, y[:, :1] - [1, 2, 3])
        np.testing.assert_array_equal(y[:, 1], np.where(y[:, 0] < stop - 1, y[:, 0] + 1, np.nan))
        assert max(len(x) for x, _ in loader) <= (batch_size or 200)
    ((x, origins),) = data.predict_dataloader()
    assert data.design.inputs.scaling.undo(x.numpy()).round().tolist() == [[199, 198, 197]]
    assert origins.tolist() == [[0, 199]]


def test_nothing_is_learned_from_the_newer_parts():
    table = hourly()
    changed = table.copy()
    changed.loc[350:, ["load", "wind"]] *= -40
    ours, theirs = (
        next(iter(WindowDataModule(own, "load", past="wind", horizon=3).train_dataloader()))
        for own in (table, changed)
    )
    torch.testing.assert_close(ours, theirs, equal_nan=True, atol=0, rtol=0)


def test_prediction_asks_for_the_future_of_known_columns():
    data = WindowDataModule(hourly(), "load", known="temperature", horizon=3)
    with pytest.raises(LagwiseError, match="future values of 'temperature'"):
        data.predict_dataloader()


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"validation": 1.5}, "validation is a share"),
        ({"batch_size": 0}, "batch_size"),
        ({"validation": 0.6, "test": 0.4}, "Too few rows"),
        ({"knwon": "wind"}, "Did you mean 'known'"),
    ],
)
def test_bad_options_are_named(option, message):
    with pytest.raises(LagwiseError, match=message):
        WindowDataModule(hourly(), "load", **option)

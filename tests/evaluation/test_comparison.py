import numpy as np
import pandas as pd
import pytest

from lagwise.evaluation.comparison import compare_losses

TRIALS = 100


def held_out(series, origins, horizon):
    index = pd.MultiIndex.from_product([range(series), range(origins), range(1, horizon + 1)])
    rows = index.to_frame(index=False, name=["id", "origin", "step"])
    return rows.assign(time=rows["origin"] + rows["step"])


def walk_errors(random, rows, together):
    """A random walk's: forecasts that overlap share shocks, and series share `together` of them."""
    series, times = rows["id"].max() + 1, rows["time"].max() + 1
    shocks = np.sqrt(1 - together) * random.normal(size=(series, times))
    walks = (shocks + np.sqrt(together) * random.normal(size=times)).cumsum(axis=1)
    return walks[rows["id"], rows["time"]] - walks[rows["id"], rows["origin"]]


def trials(rows, together, gain=0.0, count=TRIALS):
    """Two forecasts that share most of their error."""
    for seed in range(count):
        random = np.random.default_rng(seed)
        shared, first, second = (walk_errors(random, rows, together) for _ in range(3))
        yield compare_losses((1 - gain) * abs(3 * shared + first), abs(3 * shared + second), rows)


@pytest.mark.parametrize(
    ("shape", "together"),
    [((1, 1000, 12), 0), ((8, 300, 4), 0.8), ((400, 1, 12), 0), ((400, 1, 1), 0)],
    ids=["overlapping origins", "series that move together", "one origin", "one step"],
)
def test_equal_forecasts_seldom_have_a_winner_and_a_gain_of_a_tenth_is_found(shape, together):
    rows = held_out(*shape)
    assert np.mean([found.beyond_chance for found in trials(rows, together)]) <= 0.1
    gains = list(trials(rows, together, gain=0.1))
    assert np.mean([found.high < 0 for found in gains]) > 0.6
    assert np.mean([found.low <= -0.1 <= found.high for found in gains]) >= 0.9


def test_a_few_horizons_of_one_series_call_no_false_winners():
    assert (
        np.mean([found.beyond_chance for found in trials(held_out(1, 50, 12), 0, count=400)]) <= 0.1
    )


def test_a_series_with_other_dates_does_not_narrow_the_interval():
    rows = held_out(50, 1, 12)
    rows.loc[rows["id"] < 5, ["origin", "time"]] += 12 * (rows[["id"]].to_numpy()[:60] + 1)
    assert np.mean([found.beyond_chance for found in trials(rows, 0)]) <= 0.1


def test_one_short_series_is_too_little_to_tell():
    found = compare_losses(np.arange(36), 2 * np.arange(36), held_out(1, 3, 12).drop(columns="id"))
    assert found.estimate == pytest.approx(-0.5)
    assert np.isnan([found.low, found.high]).all()
    assert not found.beyond_chance


def test_the_order_of_the_two_and_the_kind_of_time_do_not_matter():
    rows = held_out(2, 60, 3)
    first, second = np.random.default_rng(0).exponential(size=(2, len(rows)))
    dated = rows.assign(
        **{key: pd.to_datetime(rows[key], unit="D", utc=True) for key in ("origin", "time")}
    )
    estimate, low, high = np.add(compare_losses(first, second, rows), 1)
    assert estimate == pytest.approx(first.mean() / second.mean())
    assert np.add(compare_losses(second, first, dated), 1) == pytest.approx(
        [1 / estimate, 1 / high, 1 / low]
    )


def test_rows_that_either_lacks_are_left_out_and_a_perfect_forecast_wins():
    rows = held_out(1, 20, 1)
    loss, reference = np.r_[np.nan, 9, np.zeros(18)], np.r_[1, np.nan, np.ones(18)]
    assert compare_losses(loss, reference, rows) == (-1, -1, -1)
    assert not compare_losses(reference, reference, rows).beyond_chance
    assert np.isnan(compare_losses(loss, loss * np.nan, rows)).all()


def test_seeds_that_scatter_more_than_the_settings_differ_call_no_winner():
    rows, winners = held_out(1, 500, 1), []
    for seed in range(TRIALS):
        random = np.random.default_rng(seed)
        losses = random.exponential(size=(500, 1)) * random.lognormal(0, 0.05, size=(2, 1, 3))
        winners.append(compare_losses(*losses, rows).beyond_chance)
    assert np.mean(winners) <= 0.1


def test_the_best_of_many_equal_settings_seldom_beats_a_given_one():
    rows, beaten = held_out(1, 400, 1), []
    for seed in range(TRIALS):
        given, *others = np.random.default_rng(seed).exponential(size=(30, 400))
        best = min(others, key=np.mean)
        beaten.append([compare_losses(given, best, rows, count).low > 0 for count in (1, 29)])
    unadjusted, adjusted = np.mean(beaten, axis=0)
    assert adjusted <= 0.05 < unadjusted

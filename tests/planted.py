"""Series with known answers, and small forecasters, for tests in several folders."""

import numpy as np
import pandas as pd

from lagwise import Forecaster, Recipe
from lagwise.models import MLP
from lagwise.optim import LBFGS

STRATEGIES = ("direct", "recursive", "dirrec")
PLAIN = Recipe(level="none", transform="none", blend=False, nonnegative=False, validate=False)
TINY = MLP(neurons=3, weight_decay=0.1, restarts=2)
BRIEF = LBFGS(iterations=20)


def autoregression(weights, rows, seed=0, noise=1.0):
    """`weights` maps each lag to its coefficient."""
    values = np.random.default_rng(seed).normal(0, noise, rows + 200)
    for t in range(max(weights), len(values)):
        values[t] += sum(weight * values[t - lag] for lag, weight in weights.items())
    return values[200:]


def hourly(rows=500, seed=0):
    """A daily cycle, driven by `temperature` at the same hour and by `wind` two hours before."""
    random = np.random.default_rng(seed)
    temperature, wind, noise = random.normal(size=(3, rows))
    cycle = 5 * np.sin(2 * np.pi * np.arange(rows) / 24)
    load = 50 + cycle + 3 * temperature + 2 * np.roll(wind, 2) + 0.3 * noise
    time = pd.date_range("2024-01-01", periods=rows, freq="h")
    return pd.DataFrame({"time": time, "load": load, "temperature": temperature, "wind": wind})


def many_series(lengths, seed=0, first=0):
    """Weekly cycles whose scales differ by a factor of ten from each series to the next."""
    random, parts = np.random.default_rng(seed), []
    for number, rows in enumerate(lengths, start=first):
        shape = 10 + 3 * np.sin(2 * np.pi * (np.arange(rows) + number) / 7)
        values = 10.0**number * (shape + random.normal(0, 0.1, rows))
        days = pd.date_range("2023-01-01", periods=rows)
        parts.append(pd.DataFrame({"unique_id": f"s{number}", "ds": days, "y": values}))
    return pd.concat(parts, ignore_index=True)


def daily_series(values, end="2024-03-20"):
    """From (series, days). Each series is an `item`, in one of two stores."""
    item, day = np.indices(np.shape(values)).reshape(2, -1)
    days = pd.date_range(end=end, periods=day[-1] + 1)[day]
    columns = {"store": np.array(["east", "west"])[item % 2], "item": item, "day": days}
    return pd.DataFrame(columns | {"y": np.ravel(values)})


def orders(count=4200, weeks=30):
    """At no steady rate, over whole weeks, and each of an amount of its own."""
    random = np.random.default_rng(0)
    seconds = np.sort(random.integers(0, weeks * 7 * 86400, count))
    time = pd.Timestamp("2024-01-01") + pd.to_timedelta(seconds, "s")
    return pd.DataFrame({"time": time, "amount": random.gamma(3, 20, count)})


def linear(**settings):
    """One linear model on plain lags."""
    return Forecaster(**{"horizon": 3, "lags": 6, "model": "linear", "recipe": PLAIN} | settings)


def quick(**settings):
    """The default recipe, with brief training."""
    return Forecaster(**{"optimizer": BRIEF} | settings)

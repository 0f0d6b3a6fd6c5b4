"""Tikka, Hollmén and Lendasse (2005): the kept inputs, and a figure like their 5."""

import numpy as np
from matplotlib.figure import Figure

from reproduction.common import Options, laser_split, run, show

TRAINING_AND_VALIDATION = 5546
STEPS = range(1, 21)
SMALLER_SEARCH = ["model.neurons=[2,4,6,8,10]", "model.restarts=5", "optimizer.iterations=60"]


def main(options: Options) -> None:
    split = laser_split(TRAINING_AND_VALIDATION)
    search = [] if options.full else SMALLER_SEARCH
    linear = ["selector=sisal_bootstrap", "selector.keep=sparse", "model=linear", "horizon=20"]
    linear += ["selector.repeats=1000", "selector.validation=0.8227"]
    linear += ["model.validation.share=0.8227", "model.validation.refit=false"]
    cases = {
        "direct MLP": ("tikka2005", search, split),
        "recursive MLP": ("tikka2005", [*search, "strategy=recursive"], split),
        "direct linear": ("plain", linear, split),
    }
    outcomes = dict(zip(cases, options.map(run, cases.values()), strict=True))
    variance = split.train[:1000].var()
    errors = {name: own.result.by_step["mse"] / variance for name, own in outcomes.items()}
    kept = [sorted(outcomes["direct MLP"].kept(step)) for step in STEPS]
    rows = [
        {"step": step} | {name: own[n] for name, own in errors.items()} | {"lags": kept[n]}
        for n, step in enumerate(STEPS)
    ]
    show("Standardised test MSE", rows)
    print(f"Inputs on average: {np.mean([len(own) for own in kept]):.2f} (paper: 5)")
    print(f"Inputs at step 2: {len(kept[1])} (paper: 6)")
    print(f"Lags at step 12: {kept[11]} (paper: [1, 4, 5, 9, 13])")

    figure = Figure(figsize=(7, 4))
    axes = figure.subplots()
    for name, own in errors.items():
        axes.plot(STEPS, own, label=name)
    axes.set(xlabel="step", ylabel="standardised test MSE", xticks=STEPS)
    axes.legend()
    options.save(figure, "tikka2005_errors")
    options.save(outcomes["direct linear"].forecaster.figures()["kept_lags"], "tikka2005_selection")

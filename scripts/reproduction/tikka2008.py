"""Tikka and Hollmén (2008): Tables 1 and 2, and figures like their 3, 4 and 7 to 10."""

from itertools import product

from reproduction.common import Options, Outcome, listed, run, show, splits

SET_UP = {"poland": (15, (1, 2, 7)), "laser": (20, (1, 10, 20))}
MODELS = {
    "linear on L_f": "tikka2008_linear",
    "MLP on L_f": "tikka2008",
    "MLP on L_v": "tikka2008_best",
    "MLP on all": "tikka2008_all",
    "MLP on all, decay": "tikka2008_decay",
    "MLP on forward": "tikka2008_forward",
}
# For each model and step: the test MSE, its standard deviation, and the number of inputs.
PAPER = {
    "poland": [
        [(0.055, 0.012, 5), (0.086, 0.018, 5), (0.116, 0.023, 2)],
        [(0.038, 0.010, 5), (0.072, 0.017, 5), (0.116, 0.022, 2)],
        [(0.047, 0.013, 11), (0.079, 0.017, 7), (0.113, 0.023, 5)],
        [(0.040, 0.010, 15), (0.104, 0.021, 15), (0.139, 0.031, 15)],
        [(0.038, 0.010, 15), (0.079, 0.016, 15), (0.114, 0.023, 15)],
        [(0.037, 0.009, 4), (0.072, 0.017, 5), (0.138, 0.028, 3)],
    ],
    "laser": [
        [(0.191, 0.008, 8), (0.482, 0.014, 7), (0.696, 0.018, 7)],
        [(0.013, 0.001, 8), (0.136, 0.008, 7), (0.298, 0.009, 7)],
        [(0.007, 0.001, 13), (0.119, 0.008, 11), (0.221, 0.010, 10)],
        [(0.006, 0.001, 20), (0.189, 0.012, 20), (0.382, 0.031, 20)],
        [(0.012, 0.001, 20), (0.100, 0.006, 20), (0.150, 0.008, 20)],
        [(0.006, 0.001, 6), (0.137, 0.009, 8), (0.253, 0.011, 5)],
    ],
}
SMALLER = ["model.validation.repeats=1", "model.neurons=[1,2,3,4,5,6,7]", "model.restarts=5"]
SMALLER_SEARCH = {
    "tikka2008_linear": [],
    "tikka2008_decay": [
        *("model.validation.repeats=1", "model.validation.folds=5", "model.restarts=2"),
        *("model.weight_decay=[0.03,0.1,0.3,1,3,10]", "optimizer.iterations=60"),
    ],
    "tikka2008_forward": [
        *("model.validation.repeats=1", "model.neurons=[2,4,6]", "model.restarts=3"),
        "model.validation.folds=10",
        *("selector.validation.repeats=2", "selector.patience=2", "optimizer.iterations=60"),
    ],
}


def main(options: Options) -> None:
    data = splits(options)
    models = [model for model, name in MODELS.items() if name in (options.models or [name])]
    cases = list(product(data, models))
    jobs = [
        (MODELS[model], _overrides(name, MODELS[model], options), data[name], options.checkpoints)
        for name, model in cases
    ]
    outcomes = dict(zip(cases, options.map(run, jobs), strict=True))
    for name, split in data.items():
        rows = [
            row
            for model in models
            for row in _rows(name, model, outcomes[name, model], split.train.var())
        ]
        show(f"{name}: standardised test MSE, by bootstrap", rows)
        if (sparse := outcomes.get((name, "MLP on L_f"))) is None:
            continue
        print("L_f:", {step: sparse.kept(step) for step in _steps(name, options)})
        for title, figure in sparse.forecaster.figures(sparse.result).items():
            options.save(figure, f"tikka2008_{name}_{title}")


def _steps(series: str, options: Options) -> list[int]:
    published = SET_UP[series][1]
    if not set(options.steps) <= set(published):
        raise SystemExit(f"The paper's steps for {series} are {listed(published)}. See --series.")
    return sorted(set(options.steps or published))


def _overrides(series: str, name: str, options: Options) -> list[str]:
    search = [] if options.full else SMALLER_SEARCH.get(name, SMALLER)
    return [f"lags={SET_UP[series][0]}", f"horizon={listed(_steps(series, options))}", *search]


def _rows(series: str, model: str, outcome: Outcome, variance: float) -> list[dict]:
    rows = []
    paper = dict(zip(SET_UP[series][1], PAPER[series][list(MODELS).index(model)], strict=True))
    ours = outcome.result.bootstrap_mse().itertuples()
    fitted = outcome.forecaster.settings_.set_index("step")
    for own in ours:
        mse, spread, inputs = paper[own.step]
        error = own.mse_mean / variance
        rows.append(
            {"model": model, "step": own.step, "MSE": error, "std": own.mse_std / variance}
            | {"paper": mse, "paper's std": spread, "inputs": len(outcome.kept(own.step))}
            | {"paper's inputs": inputs, "neurons": fitted.loc[own.step].get("neurons", "")}
            | {"verdict": "miss" if error > mse + 3 * spread else "", "s": round(outcome.seconds)}
        )
    return rows

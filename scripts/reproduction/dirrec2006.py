"""Sorjamaa and Lendasse (2006): Table 1, and figures like their 3 and 4."""

from itertools import product

from matplotlib.figure import Figure

from reproduction.common import Options, run, show, splits

PAPER = {
    "laser": {"recursive": 3379, "direct": 1057, "dirrec": 850},
    "poland": {"recursive": 0.0318, "direct": 0.0124, "dirrec": 0.0098},
}


def main(options: Options) -> None:
    data = splits(options)
    # The slowest first, so that the workers end together.
    cases = [(name, how) for how, name in product(("dirrec", "direct", "recursive"), data)]
    jobs = [("dirrec2006", [f"strategy={how}"], data[name]) for name, how in cases]
    outcomes = dict(zip(cases, options.map(run, jobs), strict=True))
    rows = []
    for name in data:
        for strategy, paper in PAPER[name].items():
            outcome = outcomes[name, strategy]
            table = outcome.result.forecasts
            whole = table[table.groupby("origin")["truth"].transform("count") == 100]
            error = ((whole["forecast"] - whole["truth"]) ** 2).mean()
            rows.append(
                {"series": name, "strategy": strategy, "MSE": error, "paper": paper}
                | {"ratio": error / paper, "s": round(outcome.seconds)}
            )
        first = outcomes[name, "dirrec"].result.forecasts.head(100)
        figure = Figure(figsize=(8, 3))
        axes = figure.subplots()
        axes.plot(first["step"], first["truth"], label="observed")
        axes.plot(first["step"], first["forecast"], "--", label="DirRec")
        axes.set(xlabel="step", title=f"{name}: the first 100 test values")
        axes.legend()
        options.save(figure, f"dirrec2006_{name}")
    show("Test MSE over all 100 steps, from every origin that has them all", rows)

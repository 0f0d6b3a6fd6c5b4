"""The main job on the laser: SISAL's sets, and the linear model and the networks on them."""

from reproduction.common import Options, laser_split, run, show

STEPS = (1, 10, 20)
PAPER = {"tikka2008_linear": (0.191, 0.482, 0.696), "averaged": (0.006, 0.100, 0.150)}


def main(options: Options) -> None:
    split = laser_split()
    for name, paper in PAPER.items():
        outcome = run(name, [], split)
        errors = outcome.result.by_step["mse"] / split.train.var()
        rows = [
            {"step": step, "MSE": error, "paper": theirs, "lags": sorted(outcome.kept(step))}
            for step, error, theirs in zip(STEPS, errors, paper, strict=True)
        ]
        show(f"experiment={name}, standardised test MSE ({outcome.seconds:.0f} s)", rows)

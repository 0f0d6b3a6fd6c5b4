"""Reproduces a paper's tables, each figure beside the published one, and draws its main figures.

python scripts/reproduce.py tikka2008 --data FOLDER [--full] [--out outputs/reproductions]
python scripts/reproduce.py tikka2008 --full --series laser --steps 10 --models tikka2008_best
"""

import argparse
import time
from pathlib import Path

from reproduction import dirrec2006, dirrec2006_variants, hido2012, laser, tikka2005, tikka2008
from reproduction.common import Options

PAPERS = {
    "laser": laser.main,
    "tikka2008": tikka2008.main,
    "tikka2005": tikka2005.main,
    "dirrec2006": dirrec2006.main,
    "dirrec2006_variants": dirrec2006_variants.main,
    "hido2012": hido2012.main,
}
TAKEN_BY = {
    "series": ("tikka2008", "dirrec2006"),
    "models": ("tikka2008",),
    "steps": ("tikka2008",),
    "checkpoints": ("tikka2008", "dirrec2006_variants"),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("--data", type=Path, help="holds poland_daily.csv and santafe_b.csv")
    parser.add_argument("--full", action="store_true", help="the paper's own search: hours")
    parser.add_argument("--out", type=Path, default=Path("outputs/reproductions"))
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    parser.add_argument("--series", nargs="+", choices=("laser", "poland"), help="only these")
    parser.add_argument("--models", nargs="+", choices=tikka2008.MODELS.values(), help="only these")
    parser.add_argument("--steps", nargs="+", type=int, help="only these")
    parser.add_argument("--checkpoints", type=Path, help="a folder that a stopped run goes on from")
    arguments = parser.parse_args()
    chosen = {name: value for name in TAKEN_BY if (value := getattr(arguments, name))}
    for name in chosen:
        if arguments.paper not in TAKEN_BY[name]:
            parser.error(f"--{name} is only for {' and '.join(TAKEN_BY[name])}")
    if arguments.data is None and "poland" in chosen.get("series", ()):
        parser.error("--series poland needs --data")
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.data is None and not arguments.series:
        print("Without --data, the parts that need those files are left out.")
    start = time.perf_counter()
    options = Options(arguments.data, arguments.full, arguments.out, arguments.jobs, **chosen)
    PAPERS[arguments.paper](options)
    print(f"\n{time.perf_counter() - start:.0f} s in all.")


if __name__ == "__main__":
    main()

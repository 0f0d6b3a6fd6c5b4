"""Reproduces a paper's tables, each figure beside the published one, and draws its main figures.

python scripts/reproduce.py tikka2008 --data FOLDER [--full] [--out outputs/reproductions]
"""

import argparse
import time
from pathlib import Path

from reproduction import dirrec2006, hido2012, laser, tikka2005, tikka2008
from reproduction.common import Options

PAPERS = {
    "laser": laser.main,
    "tikka2008": tikka2008.main,
    "tikka2005": tikka2005.main,
    "dirrec2006": dirrec2006.main,
    "hido2012": hido2012.main,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paper", choices=PAPERS)
    parser.add_argument("--data", type=Path, help="holds poland_daily.csv and santafe_b.csv")
    parser.add_argument("--full", action="store_true", help="the paper's own search: hours")
    parser.add_argument("--out", type=Path, default=Path("outputs/reproductions"))
    parser.add_argument("--jobs", type=int, default=-1, help="processes (default: one a core)")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    if arguments.data is None:
        print("Without --data, the parts that need those files are left out.")
    start = time.perf_counter()
    PAPERS[arguments.paper](Options(arguments.data, arguments.full, arguments.out, arguments.jobs))
    print(f"\n{time.perf_counter() - start:.0f} s in all.")


if __name__ == "__main__":
    main()

"""Select inputs, train, score and forecast. `python train.py --help` lists the options."""

import sys

from lagwise.app.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))

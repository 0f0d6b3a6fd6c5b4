"""The built-in series."""

from importlib.resources import files

import numpy as np
import pandas as pd

# The set-up of the Santa Fe competition and of Tikka and Hollmén (2008).
LASER_TRAINING_ROWS = 1000
LASER_LAGS = 20
LASER_HORIZON = 20


def load_laser() -> pd.Series:
    """The Santa Fe laser series. Its file carries the credit."""
    with files("lagwise.data").joinpath("santafe_laser.txt").open() as file:
        return pd.Series(np.loadtxt(file), name="laser")

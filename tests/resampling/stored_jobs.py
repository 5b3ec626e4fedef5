"""The streams and the checkpoints that earlier releases left in `fixtures`."""

import jax
import numpy as np
import pandas as pd

from halfwidth import stats

KEY = jax.random.key(0)
Y = np.sqrt(np.arange(1.0, 61)) * np.resize([1, 3, 2], 60)
X = np.cos(np.arange(60.0)) + 2
FRAME = pd.DataFrame({"x": X, "y": Y, "user": np.arange(60) % 31})


def square(y):
    return y**2


def root(mean):
    return mean**0.5


# Each pickled stream has reduced rows 0 to 19, and holds rows 20 to 39 in its buffer.
STREAMS = {
    "mean": (lambda rows: Y[rows], np.mean, {}),
    "ols": (lambda rows: FRAME[["x", "y"]][rows], stats.ols(), {"n_rows": 60}),
    "pairs": (lambda rows: (X[rows], Y[rows]), stats.difference(stats.std()), {}),
    "clusters": (lambda rows: FRAME[rows], stats.ratio(), {"cluster": "user"}),
    "of_means": (lambda rows: Y[rows], stats.of_means(square, root), {}),
}

# Release 0.2 compiled this function for a job of this size.
LONG = np.cos(np.arange(50_000.0)) ** 2


def kurtosis(y):
    return ((y - y.mean()) ** 4).mean() / y.var() ** 2


LOG = pd.DataFrame({"y": Y, "arm": np.arange(60) % 3})

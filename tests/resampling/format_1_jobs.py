"""The bootstraps of functions whose results and checkpoints release 0.1 left in `fixtures`."""

import jax
import numpy as np
import pandas as pd

from halfwidth import schemes, stats

KEY = jax.random.key(0)
Y = np.sqrt(np.arange(1.0, 25)) * np.resize([1, 3, 2], 24)
FRAME = pd.DataFrame({"y": Y, "count": np.arange(24) % 5})


def normal_like(key, y):
    return y.mean() + y.std() * jax.random.normal(key, y.shape, np.float32)


JOBS = {
    "function": (FRAME, lambda d: d["y"].sum() / d["count"].sum(), {}),
    "columns": (np.column_stack([Y, Y[::-1]]), stats.median(), {}),
    "nested": (Y, lambda y: y.std(), {"studentize": True}),
    "weighted": (Y, stats.weighted(lambda y, w: w @ y / w.sum()), {}),
    "clusters": (Y, lambda y: y.std(), {"scheme": schemes.cluster(np.arange(24) % 6)}),
    "sampler": (Y, lambda y: y.max(), {"scheme": schemes.parametric(normal_like)}),
    "booleans": (np.arange(23) % 3 == 0, lambda hits: jax.numpy.mean(hits), {}),
}

"""Statistics as people write them, by the kind of data that they are written for."""

import collections
import math
import statistics
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import scipy.stats
import statsmodels.api as sm
from sklearn import linear_model, metrics

config = types.SimpleNamespace(cut=3)


def sorts_in_place(y):
    y.sort()
    return y[len(y) // 3]


def clips_in_place(y):
    y[y > 5] = 5
    return y.mean()


def fits_or_guesses(y):
    try:
        return scipy.stats.norm.fit(y)[1]
    except Exception:
        return y.max() - y.min()


def branches_on_the_kind(y):
    return y.max() if isinstance(y, np.ndarray) else y.min()


def branches_on_a_value(y):
    return y.mean() if y[0] > y[1] else -y.mean()


def variation(y, axis=-1):
    return y.std(axis) / y.mean(axis)


def forgets_an_axis(y, axis=-1):
    return y.std(axis) / y.mean()


def longest_run(y):
    best = run = 0
    for value in y:
        run = run + 1 if value > config.cut else 0
        best = max(best, run)
    return best


def adds_a_column(d):
    d["margin"] = d["y"] - d["x"]
    return d["margin"].mean()


def two_columns_in_order(t):
    y, x = t.values()
    return y.sum() / x.sum()


Summary = collections.namedtuple("Summary", "low high")

OF_ARRAYS = {
    "mean": lambda y: y.mean(),
    "np.std": lambda y: np.std(y, ddof=1),
    "percentile": lambda y: np.percentile(y, 90),
    "two quantiles": lambda y, axis=-1: np.quantile(y, [0.2, 0.7], axis=axis),
    "deviation": lambda y: np.median(abs(y - np.median(y))),
    "tail": lambda y: y[y >= y.mean()].mean(),
    "share": lambda y: (y > config.cut).mean(),
    "count": lambda y: (y > 2).sum(),
    "distinct": lambda y: len(np.unique(y)),
    "floor": lambda y: (y // 2).sum(),
    "lag": lambda y: np.corrcoef(y[1:], y[:-1])[0, 1],
    "drawdown": lambda y: (np.maximum.accumulate(y) - y).max(),
    "histogram": lambda y: np.histogram(y, [0, 2, 4, 99])[0],
    "named": lambda y: Summary(y.min(), y.max()),
    "nested": lambda y: {"z": y.sum(), "a": [y[0], (y[1], y[:2])]},
    "ptp": np.ptp,
    "in place": sorts_in_place,
    "assignment": clips_in_place,
    "fit": fits_or_guesses,
    "kind": branches_on_the_kind,
    "branch": branches_on_a_value,
    "axis": variation,
    "half an axis": forgets_an_axis,
    "skew": scipy.stats.skew,
    "iqr": scipy.stats.iqr,
    "gmean": scipy.stats.gmean,
    "trimmed": lambda y: scipy.stats.trim_mean(y, 0.1),
    "sum over len": lambda y: sum(y.tolist()) / len(y),
    "loop": longest_run,
    "max": max,
    "math": lambda y: math.log(y.mean()),
    "stdlib": lambda y: statistics.harmonic_mean(y.tolist()),
    "counter": lambda y: collections.Counter((y > 3).tolist()),
}
OF_JAX = {
    "jnp": lambda y: jnp.mean(y / y.max()),
    "jnp sort": lambda y: jnp.sort(y)[-3],
    "jitted": jax.jit(lambda y: jax.nn.logsumexp(y / 2)),
}
OF_SERIES = {
    "sharpe": lambda s: s.mean() / s.std(),
    "series median": lambda s: s.median(),
    "series skew": lambda s: s.skew(),
    "series quantile": lambda s: s.quantile(0.3),
    "series variance": lambda s: s.var(),
    "series shift": lambda s: (s * s.shift(1)).mean(),
}
OF_FRAMES = {
    "per row": lambda d: d["sold"].sum() / len(d),
    "ratio": lambda d: d["y"].sum() / d["x"].sum(),
    "spread": lambda d: d["y"].std(),
    "shape": lambda d: d["y"].sum() / d.shape[0] + d.shape[1],
    "text": lambda d: (d["arm"] == "b").mean(),
    "stamps": lambda d: (d["stop"] - d["start"]).mean(),
    "spearman": lambda d: scipy.stats.spearmanr(d["x"], d["y"]).statistic,
    "auc": lambda d: metrics.roc_auc_score(d["sold"], d["y"]),
    "f1": lambda d: metrics.f1_score(d["arm"], d["guess"], average="macro"),
    "regression": lambda d: linear_model.LinearRegression().fit(d[["x"]], d["y"]).coef_,
}
OF_PANDAS = {
    "attribute": lambda d: d.y.mean(),
    "filter": lambda d: d[d["arm"] == "a"]["y"].mean(),
    "query": lambda d: d.query("sold").x.max(),
    "groupby": lambda d: d.groupby("arm")["y"].mean(),
    "first seen": lambda d: d.groupby("sold", sort=False)["y"].mean(),
    "category": lambda d: d["size"].cat.codes.mean(),
    "counts": lambda d: d["guess"].value_counts(normalize=True),
    "corr": lambda d: d[["x", "y"]].corr(),
    "table": lambda d: d.groupby("arm", sort=False)[["x", "y"]].mean(),
    "index": lambda d: d.index.to_numpy().mean(),
    "new column": adds_a_column,
    "statsmodels": lambda d: sm.OLS(d["y"], sm.add_constant(d[["x"]])).fit().params,
}
OF_POLARS = {
    "expression": lambda d: d.select((pl.col("y") / pl.col("x")).median()).item(),
    "polars filter": lambda d: d.filter(pl.col("arm") == "a")["y"].mean(),
    "group_by": lambda d: dict(d.group_by("arm").agg(pl.col("y").mean()).iter_rows()),
    "height": lambda d: d["y"].sum() / d.height,
}
OF_DICTS = {"in order": two_columns_in_order, "columns": lambda t: len(t) * t["x"].mean()}
OF_MATRICES = {
    "eigenvalue": lambda m: np.linalg.eigvalsh(np.cov(m.T))[-1],
    "product": lambda m: (m.T @ m) / len(m),
    "pooled": lambda m: m.std(),
    "by column": scipy.stats.kurtosis,
}


def cases(rng, n):
    """Each function with data of a container and a dtype that suit it, chosen by `rng`."""

    def column(*dtypes):
        return (1 + 3 * rng.lognormal(0, 0.5, n)).astype(rng.choice(dtypes))

    def columns():
        start = 1_760_000_000 * 10**9 + rng.integers(10**12, size=n)
        return {
            "y": column("f8", "f4"),
            "x": column("f8", "i8", "i4"),
            "sold": rng.permutation(n) % 2 == 0,
            "arm": rng.permutation(np.resize(["b", "a"], n)),
            "guess": rng.permutation(np.resize(["b", "a"], n)),
            "start": start,
            "stop": start + rng.integers(100, size=n),
        }

    def pandas():
        size = pd.Categorical(rng.choice(["small", "large"], n), ["small", "large"])
        return pd.DataFrame(columns() | {"size": size}, index=rng.permutation(n))

    def one_of(*makers):
        return lambda: makers[rng.integers(len(makers))]()

    def polars():
        return pl.DataFrame(columns())

    makers = [
        (OF_ARRAYS, lambda: column("f8", "f4", "i8", "i4")),
        (OF_JAX, lambda: column("f8", "f4")),
        (OF_SERIES, lambda: (pd.Series, pl.Series)[rng.integers(2)](column("f8", "f4", "i8"))),
        (OF_FRAMES, one_of(pandas, polars)),
        (OF_PANDAS, pandas),
        (OF_POLARS, polars),
        (OF_DICTS, lambda: {"y": column("f8"), "x": column("f8", "i8")}),
        (OF_MATRICES, lambda: np.column_stack([column("f8"), column("f8")])),
    ]
    return {name: (f, make()) for functions, make in makers for name, f in functions.items()}

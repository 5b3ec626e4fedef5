"""A built-in statistic as plain data, which later releases can rebuild wherever its class lies."""

import dataclasses

from halfwidth._arrays.types import PyTree
from halfwidth._statistics.base import OfColumns
from halfwidth._statistics.columnwise import Mean, TailMean, Variance
from halfwidth._statistics.controlled import ControlledMean
from halfwidth._statistics.difference import Difference, Lift, PairedDifference, PairedLift
from halfwidth._statistics.functions import Plain
from halfwidth._statistics.linear import MinVarianceWeights, Ols
from halfwidth._statistics.of_means import OfMeans
from halfwidth._statistics.order import ExpectedShortfall, Quantile
from halfwidth._statistics.two_column import Correlation, Covariance, Ratio

# What a stream or a monitor can hold. Stored files have these names, so never change one.
_CLASSES: dict[str, type] = {
    "controlled_mean": ControlledMean,
    "correlation": Correlation,
    "covariance": Covariance,
    "difference": Difference,
    "expected_shortfall": ExpectedShortfall,
    "function": Plain,
    "lift": Lift,
    "mean": Mean,
    "min_variance_weights": MinVarianceWeights,
    "of": OfColumns,
    "of_means": OfMeans,
    "ols": Ols,
    "paired difference": PairedDifference,
    "paired lift": PairedLift,
    "quantile": Quantile,
    "ratio": Ratio,
    "tail_mean": TailMean,
    "variance": Variance,
}
_NAMES = {kind: name for name, kind in _CLASSES.items()}


def described(statistic: PyTree) -> PyTree:
    """A dict of its name and options. Anything else, such as a user's function, stays as it is."""
    if type(statistic) not in _NAMES:
        return statistic
    fields = (field.name for field in dataclasses.fields(statistic) if field.init)
    options = {name: described(getattr(statistic, name)) for name in fields}
    return {"name": _NAMES[type(statistic)], "options": options}


def rebuilt(description: PyTree) -> PyTree:
    if not isinstance(description, dict):
        return description
    if description.get("name") not in _CLASSES:
        raise ValueError(f"the stored statistic {description!r:.80} is unknown; upgrade halfwidth")
    return _CLASSES[description["name"]](
        **{k: rebuilt(v) for k, v in description["options"].items()}
    )

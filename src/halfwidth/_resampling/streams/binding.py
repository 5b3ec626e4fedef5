"""A function of means fitted to a stream's columns, and what shows that it is still the same."""

import contextlib
import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket
from halfwidth._arrays.types import PyTree
from halfwidth._inputs import samples, tables
from halfwidth._inputs.calls import Data
from halfwidth._inputs.programs import Untraceable, trace
from halfwidth._running import fingerprints
from halfwidth._statistics.arguments import with_numbers
from halfwidth._statistics.base import Statistic
from halfwidth._statistics.difference import PairedDifference, for_paired_rows
from halfwidth._statistics.means import Features, Form, MeanFunction
from halfwidth._statistics.recognition import as_statistic

_PROBE_ROWS, _MOST_SEARCHED_ROWS, _MOST_SEARCHED_COLUMNS = 64, 2**14, 8


@dataclasses.dataclass(frozen=True, eq=False)
class Binding:
    """For a user's function, `record` holds its program and its results on the rows of `probe`."""

    features: Features
    probe: Data = ()
    record: dict[str, object] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, statistic: MeanFunction, data: Data) -> "Binding":
        if not statistic.holds_function:
            return cls(statistic.bind(data))
        data = tables.take_rows(data, slice(_MOST_SEARCHED_ROWS))
        features, numbers = _with_features(statistic, data)
        # The extremes are where two versions of a function are likeliest to part.
        columns = _columns(features, numbers)[:, :_MOST_SEARCHED_COLUMNS]
        spread = np.linspace(0, len(columns) - 1, _PROBE_ROWS - 2 * columns.shape[1]).astype(int)
        rows = np.concatenate([columns.argmin(axis=0), columns.argmax(axis=0), spread])
        probe = tables.take_rows(data, rows)
        return cls(features, probe, _record(statistic, probe))

    @classmethod
    def restored(
        cls,
        statistic: MeanFunction,
        columns: Data,
        probe: Data | None,
        record: dict[str, object] | None,
    ) -> "Binding":
        """From stored fields. Release 0.1 kept no probe, and took only tables of floats."""
        if not probe:
            return cls(statistic.bind(columns))
        return cls(_with_features(statistic, probe)[0], probe, record or {})

    def is_of(self, statistic: MeanFunction) -> bool:
        """Whether the statistic does now what the bound one did then."""
        if not self.probe:
            return True
        return not fingerprints.differences(self.record, _record(statistic, self.probe))

    def with_numbers(self, statistic: MeanFunction, data: Data) -> tuple[Features, Data]:
        """Features like the bound ones, and the tables of numbers that they take for these rows."""
        if not self.probe:
            return self.features, data
        features, numbers = _with_features(statistic, data)
        self.require_like(features)
        return features, numbers

    def require_like(self, features: Features) -> None:
        if not self.probe:
            return
        mine, theirs = _names(self.features.form), _names(features.form)
        if mine != theirs:
            raise ValueError(
                f"features must give the same components for all rows, got {mine} and then {theirs}"
            )


def _with_features(statistic: MeanFunction, data: Data) -> tuple[Features, Data]:
    """As `bootstrap` does it. Rows are repeated to a round number, so that JAX seldom compiles."""
    count = tables.row_count(data)
    if count != bucket(count, _PROBE_ROWS):
        data = tables.take_rows(data, np.arange(bucket(count, _PROBE_ROWS)) % count)
    found, numbers = with_numbers(_fresh(statistic), data, 1)
    assert isinstance(found, MeanFunction)
    return found.bind(numbers), tables.take_rows(numbers, slice(count))


def _fresh(statistic: MeanFunction) -> Statistic:
    """As the user built it, with nothing learnt of its functions."""
    if isinstance(statistic, PairedDifference):
        return statistic.unpaired(as_statistic(statistic.inner))
    return as_statistic(statistic)


def _columns(features: Features, numbers: Data) -> np.ndarray:
    with jax.enable_x64(True), np.errstate(all="ignore"):
        return np.asarray(features.of_rows(np, np.zeros(features.form.width), numbers))


def _record(statistic: MeanFunction, probe: Data) -> dict[str, object]:
    features, numbers = _with_features(statistic, probe)
    columns = _columns(features, numbers)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        value = features.values(
            np, np.zeros(features.form.width), columns.mean(axis=0), len(columns)
        )
    record: dict[str, object] = {"width": columns.shape[1], "value": np.asarray(value)}
    record |= {f"feature {number}": column for number, column in enumerate(columns.T)}
    floats = samples.numbers_only(samples.with_floats(samples.as_arrays(probe)))
    evaluate = functools.partial(for_paired_rows(_fresh(statistic)).evaluate, jnp)
    with contextlib.suppress(Untraceable), jax.enable_x64(True):
        record[f"program in jax {jax.__version__}"] = trace(evaluate, floats).digest()
    return record


def _names(form: Form) -> tuple[str, ...]:
    """Those of a user's features."""
    detail: PyTree = form.detail
    return _names(detail) if isinstance(detail, Form) else detail.features.layout.names()

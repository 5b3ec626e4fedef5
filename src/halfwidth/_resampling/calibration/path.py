"""Replicates, each with the level that its own bootstrap gives the data's parameter."""

import dataclasses

import numpy as np

from halfwidth._arrays.types import Array, Numeric
from halfwidth._inputs import checks
from halfwidth._random.generator import Stream
from halfwidth._resampling.calibration.any_statistic import NestedResamples
from halfwidth._resampling.calibration.means import NestedMeans, Sample, means_of
from halfwidth._resampling.choice import choose_path
from halfwidth._resampling.general.path import GeneralPath
from halfwidth._resampling.path import LeftOut, Path, ResamplingTask
from halfwidth._resampling.result import Bootstrap
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._resampling.schemes.stratified import Stratified
from halfwidth._running.runner import Runner
from halfwidth._statistics.difference import Difference

INNER_RESAMPLES = 250
_FEWEST_INNER, _MOST_INNER = 20, 100_000
_MOST_IN_ALL = 4 * 10**9  # Each has a number of 32 bits.


def inner_resamples(
    calibrate: bool | int, task: ResamplingTask, scheme: str, studentize: bool, resamples: int
) -> int:
    """How often each resample is to be resampled; 0 for no calibration."""
    if isinstance(calibrate, bool | np.bool_):
        inner = INNER_RESAMPLES if calibrate else 0
    else:
        checks.number("calibrate", calibrate, "True, False or a number of inner resamples")
        inner = checks.count("calibrate", calibrate, _FEWEST_INNER, _MOST_INNER)
    if inner and any(type(plan) not in (Uniform, Stratified, Clustered) for plan in task.plans):
        raise ValueError(
            f"calibrate works under the iid, stratified and cluster schemes, not under {scheme}"
        )
    if inner and studentize:
        raise ValueError("calibrate and studentize are two cures for one fault; pass one of them")
    if inner * resamples > _MOST_IN_ALL:
        raise ValueError(
            f"calibrate times n_resamples must be at most {_MOST_IN_ALL:,}, "
            f"got {inner * resamples:,}"
        )
    return inner


class CalibratedPath(Path):
    """`draw` gives the components and then their levels."""

    further = 1

    def __init__(
        self,
        runner: Runner,
        stream: Stream,
        task: ResamplingTask,
        inner: int,
        batch_size: int | None,
    ) -> None:
        self._nested: NestedMeans | NestedResamples
        if (means := means_of(task)) is None:
            general = GeneralPath(runner, stream, task, batch_size)
            self._nested = NestedResamples(general, stream, inner)
            self._main: Path = general
        else:
            self._main = choose_path(runner, stream, task, batch_size)
            samples = [
                Sample.of(runner.xp, features, data, plan, stream.child(number))
                for number, ((features, data), plan) in enumerate(
                    zip(means, task.plans, strict=True)
                )
            ]
            contrast = task.statistic if isinstance(task.statistic, Difference) else None
            self._nested = NestedMeans(
                runner, samples, contrast, self._main.parameter, inner, batch_size
            )
        main, self._inner = self._main, inner
        self.runner, self.layout, self.lanes = runner, main.layout, self._nested.lanes
        self.value, self.parameter = main.value, main.parameter
        self.threaded, self.names = getattr(self._nested, "threaded", main.threaded), main.names
        self.labels = main.labels

    @property
    def eps(self) -> float:
        return self._main.eps

    def draw(self, numbers: Array) -> Array:
        return self._nested.draw(numbers)

    def draw_batches(self, batches: Array) -> Array:
        if isinstance(self._nested, NestedMeans):  # It has batches of its own.
            return self.draw(batches.ravel()).reshape(*batches.shape, -1)
        return super().draw_batches(batches)

    def influence_sums(self) -> Array:
        return self._main.influence_sums()

    def status(self) -> Numeric:
        return self._main.status()

    def brief_left_out(self) -> list[LeftOut] | None:
        return self._main.brief_left_out()

    def completed(self, result: Bootstrap, further: Array) -> Bootstrap:
        return dataclasses.replace(
            result, _levels=self.layout.unflatten(further), _inner_resamples=self._inner
        )

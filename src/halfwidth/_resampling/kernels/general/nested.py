"""The resamples of each resample, for the calibration of any statistic."""

import dataclasses

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.general.any_statistic import AnyStatistic
from halfwidth._resampling.kernels.general.drawings import Drawn, Resamples
from halfwidth._resampling.kernels.general.evaluator import Evaluated

_INNER_STREAMS = 2**16 + 1  # Beyond the children that the samples take.


@pytree
class _Within(Resamples):
    """Number b × `inner` + i is resample i of resample b."""

    inner_streams: tuple[Stream, ...]
    inner: int = dataclasses.field(metadata=STATIC)

    def describe(self, number: int) -> str:
        return "resample {1} of resample {0} (counting from 0)".format(*divmod(number, self.inner))

    def draw(self, xp: Namespace, number: Array, data: PyTree) -> Drawn:
        outer, inner = xp.divmod(number, np.uint32(self.inner))
        return self.draw_within(outer, tuple(own.child(inner) for own in self.inner_streams))


def nested_resamples(main: AnyStatistic, stream: Stream, count: int) -> Evaluated:
    outer = main.resamples
    streams = tuple(stream.child(_INNER_STREAMS, i) for i in range(len(outer.designs)))
    within = _Within(outer.designs, outer.streams, outer.form, streams, count)
    return Evaluated(main.evaluator, main.evaluator.over(within, times=count))

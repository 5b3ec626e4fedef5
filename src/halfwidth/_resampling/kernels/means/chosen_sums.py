"""Sums over the very clusters that a design gives to any other statistic."""

from halfwidth._arrays.padding import pad_rows
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Integers
from halfwidth._random.generator import Stream
from halfwidth._resampling import steps
from halfwidth._resampling.kernels.means.sizes import gather_lanes, gathering_cost
from halfwidth._resampling.kernels.means.summer import FeatureRows
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._running.backend import Backend


class ChosenSums:
    def __init__(
        self, backend: Backend, stream: Stream, design: Clustered, units: FeatureRows
    ) -> None:
        self.backend = backend = backend.prepare(gathering_cost(*units.shape))
        self.lanes = gather_lanes(backend, units.n, units.width)
        self._stream, self._design = stream.child(0), design
        table = pad_rows(units.whole(), units.n + 1)  # The last row is for slots that draw nothing.
        self._shared = backend.place((self._stream, design, table))

    def __call__(self, numbers: Array) -> tuple[Array, Integers]:
        return self.backend.run(_sums, self.backend.wide, numbers, *self._shared), self._design.n

    def weights(self, number: Array) -> Array:
        return self._design.repeats(self._stream, number)


def _sums(wide: bool, numbers: Array, stream: Stream, design: Clustered, table: Array) -> Array:
    xp, (length, width), used = namespace(numbers), table.shape, design.groups.used

    def term(slots: Array) -> Array:
        slot = steps.by_position(slots)
        drawn = design.chosen_at(stream, steps.by_lane(numbers), xp.minimum(slot, used - 1))
        drawn = steps.stored(wide, xp.where(slot < used, drawn, xp.int32(length - 1)))
        return steps.gathered_sums(wide, table, steps.halves(drawn))

    depth = 2 * steps.step_depth(wide, numbers, 2 * width, length)
    return steps.summed_steps(xp, term, length - 1, depth)

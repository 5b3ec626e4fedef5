"""The state of a simulation: a dict of arrays, kept in `Estimate._run` and in checkpoints.

Saved files hold these keys, so add to them and never change one.

    streams     {"main", "pilot"}: the base of each stage's keys.
    model, statistic
                digests, by which `resume=` refuses another.
    origin      what the features of a function of means are measured from, or None. For a dict
                of statistics, a dict of their origins by place.
    main, pilot {"n", "tally"}, with the fields of a `Tally`, or {"n", "draws"}. Only a two-stage
                run has a pilot. A `markov_model` has {"n", "sums", "states"}: the steps of all
                chains, their batch sums, and the leaves of their states by number.
    history     the main stage's progress, for a convergence plot. "n" has `HISTORY_ROWS` entries
                in increasing order, with 0 in unused rows, which are scattered among the rest.
                "value", "half_width" and "target" have a row for each entry and a column for each
                of the first `HISTORY_COMPONENTS` components. A target of 0 means there is none.
                `simulate` under `jit` or `vmap` leaves every row unused.
    witnesses, parameters
                only from a concrete call on a `host_model`, and not in the oldest files: the
                "seeds" and "draws" of a few draws, and a digest of the numbers that it reads.
"""

import dataclasses

import numpy as np

from halfwidth._arrays.pytrees import STATIC, pytree
from halfwidth._arrays.tracing import widest_float
from halfwidth._arrays.types import Integers, Namespace, PyTree
from halfwidth._formulas.simultaneous import Level
from halfwidth._formulas.tally import Evidence, Tally
from halfwidth._simulation.loop.draw_blocks import Sampler
from halfwidth._simulation.models import HostSource, MarkovSource, Source
from halfwidth._simulation.stopping.quantities import Quantity
from halfwidth._simulation.stopping.steady import BATCHES
from halfwidth._simulation.stopping.verdicts import Verdict

Run = dict[str, PyTree]

HISTORY_ROWS = 160
HISTORY_COMPONENTS = 16
DRAWS_FOR_ORIGIN = 8
_ROWS_PER_DOUBLING = 4


@pytree
class SimulationSetup:
    """Everything about a simulation that its compiled code depends on."""

    source: Source
    quantity: Quantity
    level: Level = dataclasses.field(metadata=STATIC)
    block_size: int | None = dataclasses.field(metadata=STATIC)

    @property
    def is_costly(self) -> bool:
        return isinstance(self.source, HostSource)

    @property
    def n_chains(self) -> int:
        """1, unless the model is a `markov_model`."""
        return self.source.n_chains if isinstance(self.source, MarkovSource) else 1

    @property
    def width(self) -> int:
        features = self.quantity.features
        return self.source.layout.size if features is None else features.size

    @property
    def tally_width(self) -> int:
        return self.width * self.source.lanes

    @property
    def draws_for_origin(self) -> int:
        features = self.quantity.features
        if features is None or self.is_costly:
            return DRAWS_FOR_ORIGIN
        return features.draws_for_origin

    @property
    def crossed(self) -> bool:
        """Whether the tally keeps products between columns."""
        features = self.quantity.features
        wanted = self.level.crossed or (features is not None and features.is_crossed)
        return wanted and not self.quantity.keeps_draws and self.source.lanes == 1

    def sampler(self, block: int, wide: bool) -> Sampler:
        block += -block % self.source.lanes
        return Sampler(self.source, self.quantity.features, block, wide, self.crossed)

    def evidence(self, xp: Namespace, run: Run, stage: str) -> Evidence:
        part = run[stage]
        kept = self.quantity.kept_in(part)
        return self.quantity.evidence(xp, kept, part["n"], run["origin"], self.level.crossed)

    def new_run(self, xp: Namespace, identity: Run, stages: tuple[str, ...]) -> Run:
        dtype = widest_float(xp)
        kept: Run = {"tally": Tally.empty(self.tally_width, dtype, self.crossed)._asdict()}
        if self.quantity.keeps_draws:
            kept = {"draws": np.zeros((0, self.width), dtype)}
        if isinstance(self.source, MarkovSource):
            states = {
                str(place): np.zeros((self.n_chains, *leaf.shape), leaf.dtype)
                for place, leaf in enumerate(self.source.state_types)
            }
            kept = {"sums": np.zeros((self.n_chains, BATCHES, self.width), dtype), "states": states}
        columns = np.zeros((HISTORY_ROWS, min(self.level.size, HISTORY_COMPONENTS)), dtype)
        history = dict.fromkeys(("value", "half_width", "target"), columns)
        history["n"] = np.zeros(HISTORY_ROWS, np.int64)
        parts = {stage: {"n": np.int64(0), **kept} for stage in stages}
        return {**identity, **parts, "origin": None, "history": history}


def with_looks(
    xp: Namespace, history: Run, n: Integers, evidence: Evidence, verdict: Verdict
) -> Run:
    """A row keeps the latest look in its range of n. The host adds a batch of looks at once."""
    rows = xp.floor(_ROWS_PER_DOUBLING * xp.log2(xp.maximum(n, 1) + 0.5)).astype(np.int32)
    rows = xp.minimum(rows, HISTORY_ROWS - 1)
    found: Run = {
        "value": evidence.value,
        "half_width": verdict.half_width,
        "target": verdict.target,
    }
    found = {name: field[..., :HISTORY_COMPONENTS] for name, field in found.items()} | {"n": n}
    if xp is np:
        history = {name: column.copy() for name, column in history.items()}
        for name, column in history.items():
            column[rows] = found[name]
        return history
    chosen = xp.arange(HISTORY_ROWS) == rows
    return {
        name: xp.where(chosen if name == "n" else chosen[:, None], found[name], column)
        for name, column in history.items()
    }

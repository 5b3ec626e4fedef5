"""Moving the chains of a `markov_model` on, in a concrete call or inside a trace."""

import bisect
import dataclasses
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.padding import bucket, ceil_div, pad_rows
from halfwidth._arrays.types import Array, Integers, Namespace
from halfwidth._running.workers import Workers
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.draw_blocks import Sampler
from halfwidth._simulation.loop.pieces import Pieces
from halfwidth._simulation.loop.state import Run, SimulationSetup, with_looks
from halfwidth._simulation.loop.traced import TracedEngine
from halfwidth._simulation.models import MarkovSource
from halfwidth._simulation.models.markov_source import States
from halfwidth._simulation.stopping.looks import Looks
from halfwidth._simulation.stopping.steady import BATCHES, FEWEST_STEPS, batch_size
from halfwidth._simulation.stopping.verdicts import Judge, take

_STEPS_ADDED_IN_ORDER = 128  # More would round badly in float32.
_NARROW_PIECE_WORK, _WIDE_PIECE_WORK = 2**26, 2**32  # Some hundredths of a second.
_GROUP_WORK = 2**14  # A step of this much work is worth a thread.


def run_chains(
    _: None,
    chains: tuple[Array, States],
    sampler: Sampler,
    origin: Array | None,
    base: Array,
    span: Array,
) -> tuple[States, Array]:
    """A kernel: the states of the numbered chains after a span of steps, and its batch sums."""
    source, (numbers, states), (start, stop) = sampler.source, chains, span
    assert isinstance(source, MarkovSource)
    step, size = source.stepper(sampler.wide), batch_size(jnp, stop)
    stride, zero = (
        jnp.minimum(size, _STEPS_ADDED_IN_ORDER),
        jnp.zeros((len(numbers), sampler.width)),
    )

    def add_step(done: Array, carried: tuple[States, Array]) -> tuple[States, Array]:
        states, draws = step(base, done + 1, numbers, carried[0])
        return states, carried[1] + sampler.rows(jnp, draws, origin)

    def add_stride(number: Array, carried: tuple[States, Array]) -> tuple[States, Array]:
        first, last = jnp.maximum(number * stride, start), jnp.minimum((number + 1) * stride, stop)
        states, total = jax.lax.fori_loop(first, last, add_step, (carried[0], zero))
        total = total + carried[1][first // size]
        return states, jax.lax.dynamic_update_index_in_dim(carried[1], total, first // size, 0)

    states = jax.lax.cond(
        start == 0, lambda: source.started(base, numbers), lambda: source.typed(states)
    )
    carried = states, jnp.zeros((BATCHES, *zero.shape))
    states, sums = jax.lax.fori_loop(start // stride, ceil_div(stop, stride), add_stride, carried)
    return states, sums.swapaxes(0, 1)


def _padded(xp: Namespace, part: Run, count: int) -> tuple[Array, States]:
    """The numbers and the states of `count` chains, of which the last may be spare."""
    states = [part["states"][str(place)] for place in range(len(part["states"]))]
    return xp.arange(count, dtype=np.uint32), [pad_rows(leaf, count, "edge") for leaf in states]


def _with_span(xp: Namespace, part: Run, stop: Integers, states: States, sums: Array) -> Run:
    """The main stage after `stop` steps in all. Its batches merge as they lengthen."""
    kept = part["sums"]
    chains = len(kept)
    growth = batch_size(xp, stop // chains) // batch_size(xp, part["n"] // chains)

    def merged(kept: Array) -> Array:
        pairs = kept[:, 0::2] + kept[:, 1::2]
        return xp.concatenate([pairs, xp.zeros_like(pairs)], axis=1)

    if xp is np:
        for _ in range(int(growth).bit_length() - 1):
            kept = merged(kept)
    else:
        kept = jax.lax.fori_loop(0, 31 - jax.lax.clz(growth), lambda _, kept: merged(kept), kept)
    stored = {
        str(place): leaf[:chains].astype(part["states"][str(place)].dtype)
        for place, leaf in enumerate(states)
    }
    return {"n": stop, "sums": kept + sums[:chains], "states": stored}


def _in_whole_steps(looks: Looks, chains: int) -> Looks:
    first = max(looks.first, FEWEST_STEPS * chains)
    return dataclasses.replace(looks, first=first, crowding=2, unit=chains)


class ConcreteChains(ConcreteEngine):
    """Spans are cut, and chains grouped, in the same way whatever the threads and interruptions."""

    def __init__(self, setup: SimulationSetup, pieces: Pieces, workers: Workers) -> None:
        super().__init__(setup, pieces)
        source, self._workers = setup.source, workers
        self._sampler = workers.place(setup.sampler(1, workers.wide))
        self._chains, work = setup.n_chains, max(source.work, setup.width, 32)
        most = _WIDE_PIECE_WORK if workers.wide else _NARROW_PIECE_WORK
        self._piece = bucket(most // (work * self._chains), 1)
        self._group = ceil_div(self._chains, workers.devices) * workers.devices
        if not workers.wide and workers.devices == 1:
            self._group = min(self._group, bucket(_GROUP_WORK // work, 32))

    def advance(self, run: Run, stage: str, looks: Looks, judge: Judge) -> Run:
        looks, piece = _in_whole_steps(looks, self._chains), self._piece * self._chains
        n = int(run[stage]["n"])
        while True:
            if n and n == looks.at_or_after(n):
                evidence = take(self.setup.evidence(np, run, stage), None)
                verdict = judge(evidence)
                stopped = bool(verdict.stop[0] or n >= looks.last)
                run = run | {
                    "history": with_looks(np, run["history"], np.array([n]), evidence, verdict)
                }
                self._foresee(take(verdict, 0), n, looks, stopped)
                if stopped:
                    self._record(run, stage)
                    return run
            self._record(run, stage)
            n = min(looks.after(n), n - n % piece + piece)
            part = self._extended(run, n)
            if not np.isfinite(part["sums"]).all():
                self._refuse_non_finite(run, n)
            run = run | {stage: part}

    def _extended(self, run: Run, stop: int) -> Run:
        part, group = run["main"], self._group
        chains = _padded(np, part, ceil_div(self._chains, group) * group)
        span = np.array([part["n"] // self._chains, stop // self._chains], np.int32)
        shared = self._sampler, run["origin"], run["streams"]["main"], span

        def of_group(first: int) -> tuple[States, Array]:
            return self._workers.run(
                run_chains, None, take(chains, slice(first, first + group)), *shared
            )

        firsts = range(0, self._chains, group)
        made = self._workers.in_order(of_group, firsts) if len(firsts) > 1 else [of_group(0)]
        states, sums = jax.tree.map(lambda *parts: np.concatenate(parts), *made)
        return _with_span(np, part, np.int64(stop), states, sums)

    def _refuse_non_finite(self, run: Run, stop: int) -> NoReturn:
        def faults(steps: int) -> np.ndarray:
            return np.argwhere(~np.isfinite(self._extended(run, steps * self._chains)["sums"]))

        steps = range(int(run["main"]["n"]) // self._chains + 1, stop // self._chains + 1)
        step = steps[bisect.bisect(steps, False, key=lambda steps: len(faults(steps)) > 0)]
        chain, _, column = faults(step)[0]
        name = "" if self.setup.quantity.features else self.setup.source.layout.names()[column]
        raise ValueError(
            f"the observation is NaN, infinite or too large to sum{name and f' in {name}'} at step "
            f"{step - 1} of chain {chain} (counting from 0); check that the chain is stable"
        )


class TracedChains(TracedEngine):
    def fill(self, run: Run, looks: Looks, judge: Judge) -> Run:
        return self.advance(run, "main", looks, judge)

    def advance(self, run: Run, stage: str, looks: Looks, judge: Judge) -> Run:
        return super().advance(run, stage, _in_whole_steps(looks, self.setup.n_chains), judge)

    def _extended(self, run: Run, stage: str, start: Array, stop: Array) -> Run:
        count, devices = self.setup.n_chains, self._workers.devices
        chains = _padded(jnp, run[stage], ceil_div(count, devices) * devices)
        span = (jnp.stack([start, stop]) // count).astype(np.int32)
        shared = self._sampler, run["origin"], run["streams"][stage], span
        states, sums = self._workers.run(run_chains, None, chains, *shared)
        return _with_span(jnp, run[stage] | {"n": start}, stop, states, sums)

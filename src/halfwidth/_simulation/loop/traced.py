"""A simulation as one loop inside the caller's trace, with nothing done on the host."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.lanes import in_any_lane
from halfwidth._arrays.padding import ceil_div, pad_rows
from halfwidth._arrays.tracing import jax_config
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._formulas.tally import Tally
from halfwidth._running.inline import Inline
from halfwidth._simulation.loop import draw_blocks, kept_draws
from halfwidth._simulation.loop.state import Run, SimulationSetup, with_looks
from halfwidth._simulation.stopping.looks import LONGEST_STEP, Looks
from halfwidth._simulation.stopping.verdicts import Judge

# Smaller than in a concrete call, since an enclosing vmap multiplies them.
_NARROW_BLOCK, _WIDE_BLOCK = 2**10, 2**16


def count_type(name: str, most: int) -> np.dtype:
    """The integer type that counts up to `most` draws under tracing."""
    if jax_config.jax_enable_x64:
        return np.dtype(np.int64)
    if most >= 2**32:
        raise ValueError(
            f"{name} must be below 2³² under jit or vmap with x64 off, got {most:,}; turn on x64 "
            "or make a concrete call"
        )
    return np.dtype(np.int32 if most < 2**31 else np.uint32)


class TracedEngine:
    """The counterpart of `ConcreteEngine`. `budget` is the most draws that a stage may make."""

    xp: Namespace = jnp

    def __init__(self, setup: SimulationSetup, mesh: Mesh | None, wide: bool, budget: int) -> None:
        self.setup, self._workers = setup, Inline(mesh, wide)
        self._budget, self._count_type = budget, count_type("max_samples", budget)
        most = min(_WIDE_BLOCK if wide else _NARROW_BLOCK, 2 * budget - 1)
        block = setup.block_size or draw_blocks.block_size_for(
            setup.source, setup.width, wide, most, self._workers.batch_bytes, pooled=True
        )
        self._sampler = setup.sampler(block, wide)

    def count(self, size: Array, most: int) -> jax.Array:
        """A planned size as a whole number of draws, from 2 to `most`."""
        limit = jnp.asarray(most, self._count_type)
        whole = jnp.clip(jnp.ceil(size).astype(self._count_type), 2, limit)
        return jnp.where(size < float(most), whole, limit)

    def fill(self, run: Run, looks: Looks, judge: Judge) -> Run:
        """Draw up to the last look in loops of static length, which `grad` needs."""
        if self.setup.quantity.keeps_draws:
            return self.advance(run, "main", Looks(int(looks.last), looks.last), judge)
        run = self._prepared(run, "main")
        n, block, devices = int(looks.last), self._sampler.block, self._workers.devices
        # Two levels of loop keep both the rounding error and the memory of a gradient small.
        blocks = ceil_div(n, block * devices)
        inner = max(1, min(math.isqrt(blocks) if blocks > 16 else blocks, LONGEST_STEP // block))
        outer = ceil_div(blocks, inner)
        starts = np.arange(devices * outer, dtype=np.int64).reshape(devices, outer) * inner * block
        ends = np.minimum(starts + inner * block, n)
        done = run["main"]["n"]
        starts, ends = (np.minimum(edges, n).astype(done.dtype) for edges in (starts, ends))
        firsts = jnp.clip(done, starts, ends)  # A resumed run skips the draws that it has.
        total = self._tally(run, "main", firsts, ends - firsts, inner)
        total = Tally(**run["main"]["tally"]).merge(jnp, total)
        made = jnp.maximum(done, jnp.asarray(n, done.dtype))
        return {**run, "main": {"n": made, "tally": total._asdict()}}

    def draw_to(self, run: Run, n: Array) -> Run:
        """Extend the main stage to n draws, for a rule that judges several runs together."""
        return {**run, "main": self._extended(run, "main", run["main"]["n"], n)}

    def advance(self, run: Run, stage: str, looks: Looks, judge: Judge) -> Run:
        """Draw until `judge` says stop at a look, or to the last look."""
        run = self._prepared(run, stage)
        last = jnp.asarray(looks.last, self._count_type)

        def step(state: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
            start, stop, before, history, done = state
            part = self._extended({**run, stage: before}, stage, start, stop)
            evidence = self.setup.evidence(jnp, {**run, stage: part}, stage)
            verdict = judge(evidence)
            later = (
                with_looks(jnp, history, stop, evidence, verdict) if stage == "main" else history
            )
            # Lanes of a vmap that have stopped keep their result. Draws past their n do no harm.
            draws = {"draws": part.pop("draws")} if "draws" in part else {}
            part, history = jax.tree.map(
                lambda old, new: jnp.where(done, old, new),
                ({name: before[name] for name in part}, history),
                (part, later),
            )
            done = done | verdict.stop | (stop >= last)
            return stop, looks.after(stop), part | draws, history, done

        n = run[stage]["n"]
        state = n, looks.at_or_after(n), run[stage], run["history"], jnp.asarray(False)
        _, _, part, history, _ = jax.lax.while_loop(lambda s: in_any_lane(~s[-1]), step, state)
        return {**run, stage: part, "history": history}

    def _prepared(self, run: Run, stage: str) -> Run:
        setup = self.setup
        if setup.quantity.features is not None and run["origin"] is None:
            drawer, count = setup.source.drawer(self._sampler.wide), setup.draws_for_origin
            first = drawer(run["streams"]["main"], count, count)
            return {**run, "origin": setup.quantity.features.origin(jnp, first)}
        if setup.quantity.keeps_draws:
            draws = run[stage]["draws"]
            rows = max(self._budget, len(draws)) + self._sampler.block * self._workers.devices
            rows = ceil_div(rows, kept_draws.CHUNK) * kept_draws.CHUNK
            return {**run, stage: {**run[stage], "draws": pad_rows(draws, rows)}}
        return run

    def _extended(self, run: Run, stage: str, start: Array, stop: Array) -> Run:
        block, devices = self._sampler.block, self._workers.devices
        device = jnp.arange(devices, dtype=start.dtype)
        if not self.setup.quantity.keeps_draws:
            share = ceil_div(stop - start, block * devices) * block
            skipped = jnp.minimum(device * share, stop - start)
            counts = jnp.minimum(share, stop - start - skipped)
            more = self._tally(run, stage, (start + skipped)[:, None], counts[:, None], None)
            return {"n": stop, "tally": Tally(**run[stage]["tally"]).merge(jnp, more)._asdict()}

        def write(number: Array, draws: jax.Array) -> jax.Array:
            first = start + number * block * devices
            starts = first + device * block
            counts = jnp.clip(stop - starts, 0, block)
            pieces = draw_blocks.pieces_of(run["streams"][stage], starts, counts)
            static = block, 1, self._sampler.wide
            more = self._workers.run(draw_blocks.draw, static, pieces, self.setup.source)
            return jax.lax.dynamic_update_slice_in_dim(draws, more, first, axis=0)

        rounds = ceil_div(stop - start, block * devices)
        return {"n": stop, "draws": jax.lax.fori_loop(0, rounds, write, run[stage]["draws"])}

    def _tally(
        self, run: Run, stage: str, starts: Array, counts: Array, blocks: int | None
    ) -> Tally:
        pieces = draw_blocks.pieces_of(run["streams"][stage], starts, counts)
        return draw_blocks.merged(
            self._workers.run(draw_blocks.tally_rows, blocks, pieces, self._sampler, run["origin"])
        )

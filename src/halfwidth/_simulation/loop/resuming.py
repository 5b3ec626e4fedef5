"""Matching an earlier state, from a result or a checkpoint, to the call that goes on from it."""

import functools
import hashlib
import sys
from typing import Any

import jax
import jax.extend.core
import numpy as np

from halfwidth._arrays.tracing import has_tracers, jax_config
from halfwidth._random.draw_keys import stream_of
from halfwidth._running import fingerprints
from halfwidth._simulation.loop.concrete import ConcreteEngine
from halfwidth._simulation.loop.draw_blocks import as_data
from halfwidth._simulation.loop.state import DRAWS_FOR_ORIGIN, Run, SimulationSetup
from halfwidth._simulation.models import HostSource, Source
from halfwidth._simulation.stopping.quantities import Quantity
from halfwidth._statistics.of_means import OfMeans


def identity_of(key: jax.Array, setup: SimulationSetup) -> Run:
    """The entries of a state that say whose it is."""
    digests = _digests if setup.source.is_cacheable else _digests.__wrapped__
    streams = {"main": stream_of(key, 0), "pilot": stream_of(key, 1)}
    return {"streams": streams, **digests(setup.source, setup.quantity, jax_config.jax_enable_x64)}


def checkpoint_identity(engine: ConcreteEngine, key: jax.Array, run: Run) -> dict[str, Any]:
    def by_maker(digest: np.ndarray) -> dict[str, Any]:
        return {"is built in": bool(digest[0] == 0), f"made by {digest[0]}": digest[1:]}

    setup = engine.setup
    count = 1 if isinstance(setup.source, HostSource) else DRAWS_FOR_ORIGIN
    # In float32, the loosest precision, so that another machine's rounding is allowed for.
    draws = engine.first_draws(run["streams"]["main"], count).astype(np.float32)
    return {
        "key": fingerprints.of_key(key),
        "x64 mode": not isinstance(setup.source, HostSource) and jax_config.jax_enable_x64,
        "model": by_maker(run["model"]) | {"first draws": draws},
        "statistic": by_maker(run["statistic"]),
        "value of simultaneous": setup.crossed,
    }


def resumed(earlier: Run, fresh: Run, setup: SimulationSetup) -> Run:
    """The earlier state, once it is known to belong to this call."""
    if np.ndim(earlier["main"]["n"]):
        raise ValueError("resume must be one result, got a batch of them; use jax.vmap")
    if not has_tracers(earlier["streams"], fresh["streams"]) and not np.array_equal(
        earlier["streams"]["main"], fresh["streams"]["main"]
    ):
        raise ValueError("resume was made with another key; pass the key of the original call")
    for name in ("model", "statistic"):
        if not has_tracers(earlier[name]) and _digests_differ(earlier[name], fresh[name]):
            also = ", or in another x64 mode" if name == "model" else ""
            raise ValueError(f"resume was made with another {name}{also}; pass the original one")
    if "pilot" in fresh and "pilot" not in earlier:
        raise ValueError("resume has no pilot, as two_stage did not make it; use sequential")
    kind = "draws" if setup.quantity.keeps_draws else "tally"
    if kind not in earlier["main"]:
        raise ValueError(
            "resume holds no draws: a quantile or expected shortfall keeps them only in a concrete "
            "call"
        )
    kept = earlier["main"][kind]
    if np.shape(kept if kind == "draws" else kept["count"])[-1] != setup.width:
        raise ValueError("resume was made with another model; pass the original one")
    run = {name: earlier[name] for name in fresh}
    if kind == "tally" and setup.crossed and kept["cross"] is None:
        raise ValueError("resume kept no covariances for simultaneous='sup-t'; use 'bonferroni'")
    for stage in ("main", "pilot"):
        if kind == "tally" and stage in run and not setup.crossed:
            run[stage] = {**run[stage], "tally": {**run[stage]["tally"], "cross": None}}
    return run


def on_host(run: Run) -> Run:
    """Totals in float64 and counts in int64, whatever made them. Kept draws stay as they are."""

    def convert(path: Any, leaf: Any) -> Any:
        name, array = path[-1].key, np.asarray(leaf)
        if name == "n":
            return array.astype(np.int64)[()]
        return array.astype(np.float64) if array.dtype.kind == "f" and name != "draws" else array

    return jax.tree.map_with_path(convert, run)


@functools.lru_cache(maxsize=64)
def _digests(source: Source, quantity: Any, _x64: bool) -> Run:
    return {
        "model": _model_digest(source),
        "statistic": _statistic_digest(quantity, source),
    }


def _model_digest(source: Source) -> np.ndarray:
    if isinstance(source, HostSource):
        function = getattr(source.function, "func", source.function)
        code = getattr(function, "__code__", None)
        literals = [c for c in getattr(code, "co_consts", ()) if isinstance(c, int | float)]
        text = repr((code.co_code, code.co_names, literals) if code else type(function).__name__)
        return _digest({f"python {sys.version_info[:2]}": text})
    if not source.is_cacheable:
        return _digest({"closes over tracers": ""})

    draw = jax.extend.core.jaxpr_as_fun(source.program)
    return _digest(fingerprints.of_program(draw, np.zeros(2, np.uint32)))


def _statistic_digest(quantity: Quantity, source: Source) -> np.ndarray:
    """Its first word is 0 for a built-in statistic, which is compared under any version."""
    statistic = quantity.statistic
    if not isinstance(statistic, OfMeans):
        return _digest({"": repr(statistic)}) * np.array([0, 1, 1], np.uint32)
    draws = np.zeros((2, source.layout.size), np.float32)
    return _digest(
        fingerprints.of_program(lambda rows: statistic(*as_data(source.layout, rows)), draws)
    )


def _digests_differ(stored: Any, current: Any) -> bool:
    """Digests of programs count only under the version that made them."""
    comparable = stored[0] == current[0] or 0 in (stored[0], current[0])
    return bool(comparable and not np.array_equal(stored, current))


def _digest(record: dict[str, str]) -> np.ndarray:
    """One word for what made a record, and two for its content."""
    ((maker, content),) = record.items()
    made_by, said = (hashlib.sha256(text.encode()).digest() for text in (maker, content))
    return np.frombuffer(made_by[:4] + said[:8], "<u4").astype(np.uint32)

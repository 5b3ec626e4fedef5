"""Matching an earlier state, from a result or a checkpoint, to the call that goes on from it."""

import hashlib
import sys

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import has_tracers, jax_config, widest_float
from halfwidth._arrays.types import Array, Key, PyTree
from halfwidth._inputs.programs import Program
from halfwidth._random.draw_keys import stream_of
from halfwidth._running import fingerprints
from halfwidth._simulation.loop.state import Run, SimulationSetup
from halfwidth._simulation.models import HostSource, MarkovSource, QuasiSource, Source
from halfwidth._simulation.stopping.quantities import Quantity
from halfwidth._version import VERSION

_ONLY_ON_HOST = ("witnesses", "parameters")


def streams_of(key: Key) -> dict[str, Array]:
    return {"main": stream_of(key, 0), "pilot": stream_of(key, 1)}


def identity_of(key: Key, setup: SimulationSetup) -> Run:
    """The entries of a state that say whose it is."""
    return {
        "streams": streams_of(key),
        "model": _model_digest(setup.source),
        "statistic": _statistic_digest(setup.quantity),
    }


def checkpoint_identity(setup: SimulationSetup, key: Key, run: Run) -> dict[str, object]:
    def by_maker(digest: np.ndarray) -> dict[str, object]:
        return {"is built in": bool(digest[0] == 0), f"made by {digest[0]}": digest[1:]}

    return {
        "key": fingerprints.of_key(key),
        "x64 mode": not setup.is_costly and jax_config.jax_enable_x64,
        "model": by_maker(run["model"]),
        "statistic": by_maker(run["statistic"]),
        "value of simultaneous": setup.crossed,
    }


def has_the_width(stored: Run, setup: SimulationSetup) -> bool:
    main = stored["main"]
    if setup.quantity.keeps == "sums" or "sums" in main:
        fresh = setup.new_run(np, {}, ("main",))["main"]
        return bool(jax.tree.map(np.shape, main) == jax.tree.map(np.shape, fresh))
    kept = main["draws"] if "draws" in main else main["tally"]["count"]
    return bool(np.shape(kept)[-1] == setup.tally_width)


def without_host_entries(run: Run) -> Run:
    return {name: entry for name, entry in run.items() if name not in _ONLY_ON_HOST}


def check_identity(earlier: Run, fresh: Run) -> None:
    """Refuse a state that was made with another key, model or statistic."""
    if not has_tracers(earlier["streams"], fresh["streams"]) and not np.array_equal(
        earlier["streams"]["main"], fresh["streams"]["main"]
    ):
        raise ValueError("resume was made with another key; pass the key of the original call")
    for name in ("model", "statistic"):
        if not has_tracers(earlier[name]) and _digests_differ(earlier[name], fresh[name]):
            also = ", or in another x64 mode" if name == "model" else ""
            raise ValueError(f"resume was made with another {name}{also}; pass the original one")


def resumed(earlier: Run, fresh: Run, setup: SimulationSetup) -> Run:
    """The earlier state, once it is known to belong to this call."""
    if np.ndim(earlier["main"]["n"]):
        raise ValueError("resume must be one result, got a batch of them; use jax.vmap")
    check_identity(earlier, fresh)
    if "pilot" in fresh and "pilot" not in earlier:
        raise ValueError("resume has no pilot, as two_stage did not make it; use sequential")
    kind = setup.quantity.keeps
    if kind == "draws" and kind not in earlier["main"]:
        raise ValueError(
            "resume holds no draws: a quantile or expected shortfall keeps them only in a concrete "
            "call"
        )
    kept = earlier["main"].get(kind)
    if kept is None or not has_the_width(earlier, setup):
        raise ValueError("resume was made with another model; pass the original one")
    run = {name: earlier[name] for name in (*fresh, *_ONLY_ON_HOST) if name in earlier}
    if kind == "tally" and setup.crossed and kept["cross"] is None:
        raise ValueError("resume kept no covariances for simultaneous='sup-t'; use 'bonferroni'")
    for stage in ("main", "pilot"):
        if kind == "tally" and stage in run and not setup.crossed:
            run[stage] = {**run[stage], "tally": {**run[stage]["tally"], "cross": None}}
    return run


def on_host(run: Run) -> Run:
    """Totals in float64 and counts in int64, whatever made them. Kept draws stay as they are."""

    def convert(path: PyTree, leaf: Array) -> Array | np.integer:
        name, array = path[-1].key, np.asarray(leaf)
        if name == "n":
            return array.astype(np.int64)[()]
        return array.astype(np.float64) if array.dtype.kind == "f" and name != "draws" else array

    return jax.tree.map_with_path(convert, run)


def in_trace(run: Run, counts: np.dtype) -> Run:
    """With the types that a traced loop carries."""

    def convert(path: PyTree, leaf: Array) -> Array:
        leaf = leaf if has_tracers(leaf) else np.asarray(leaf)
        if path[-1].key == "n":
            return leaf.astype(counts)
        return leaf.astype(widest_float(jnp)) if leaf.dtype.kind == "f" else leaf

    return jax.tree.map_with_path(convert, run)


def _model_digest(source: Source) -> np.ndarray:
    if isinstance(source, HostSource):
        function = getattr(source.model.function, "func", source.model.function)
        code = getattr(function, "__code__", None)
        literals = [c for c in getattr(code, "co_consts", ()) if isinstance(c, int | float)]
        text = repr((code.co_code, code.co_names, literals) if code else type(function).__name__)
        return _digest({f"python {sys.version_info[:2]}": text})
    if isinstance(source, MarkovSource):
        detail = f"{source.n_chains} chains{source.layout.structure}"
        return _of_programs((source.start, source.program), detail)
    kind = f"net, {source.normal}" if isinstance(source, QuasiSource) else ""
    return _of_programs((source.program,), f"{kind}{source.layout.structure}")


def _statistic_digest(quantity: Quantity) -> np.ndarray:
    """Its first word is 0 for a built-in statistic, which is compared under any version."""
    programs, text = quantity.identity()
    if programs:
        return _of_programs(programs, text)
    return _digest({"": text}) * np.array([0, 1, 1], np.uint32)


def _of_programs(programs: tuple[Program, ...], detail: str) -> np.ndarray:
    if has_tracers(programs):
        return _digest({"closes over tracers": ""})
    content = "".join(program.digest() for program in programs) + detail
    return _digest({f"programs in halfwidth {VERSION}, jax {jax.__version__}": content})


def _digests_differ(stored: Array, current: Array) -> bool:
    """Digests of programs count only under the version that made them."""
    comparable = stored[0] == current[0] or 0 in (stored[0], current[0])
    return bool(comparable and not np.array_equal(stored, current))


def _digest(record: dict[str, str]) -> np.ndarray:
    """One word for what made a record, and two for its content."""
    ((maker, content),) = record.items()
    made_by, said = (hashlib.sha256(text.encode()).digest() for text in (maker, content))
    return np.frombuffer(made_by[:4] + said[:8], "<u4").astype(np.uint32)

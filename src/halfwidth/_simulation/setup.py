"""Checking a simulation's model and options."""

import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.tracing import is_traced, widest_float
from halfwidth._arrays.types import Key
from halfwidth._formulas.simultaneous import Level
from halfwidth._inputs import checks
from halfwidth._random import nets
from halfwidth._random.draw_keys import advanced
from halfwidth._results.estimate import Estimate
from halfwidth._simulation.loop.resuming import streams_of
from halfwidth._simulation.loop.state import SimulationSetup
from halfwidth._simulation.models import HostSource, JaxSource, QuasiSource, Source
from halfwidth._simulation.models.host_model import HostModel
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.stopping.quantities import quantity_of
from halfwidth._simulation.stopping.scrambled import ScrambledMeans

MOST_ON_NETS = nets.SCRAMBLES << nets.INDEX_BITS

_MOST_BLOCK_CELLS = 2**27
_BUDGET, _HOST_MODEL_BUDGET, _NETS_BUDGET = 10**9, 10**6, 2**30
_KEPT_CELLS, _TRACED_KEPT_CELLS, _MOST_KEPT_CELLS = 2**26, 2**22, 2**28


def setup_of(
    key: Key,
    model: object,
    statistic: object,
    confidence: float,
    simultaneous: str | None,
    block_size: int | None,
    resume: Estimate | None,
) -> SimulationSetup:
    Level.checked(confidence, simultaneous)
    if block_size is not None:
        block_size = checks.count("block_size", block_size)
    if resume is not None and (not isinstance(resume, Estimate) or resume._run is None):
        raise TypeError("resume must be an Estimate from simulate, sequential or two_stage")
    source = _source_of(key, model, resume)
    if block_size is not None and block_size * source.footprint > _MOST_BLOCK_CELLS:
        most = max(1, _MOST_BLOCK_CELLS // source.footprint)
        checks.count("block_size", block_size, most=most)
    if not isinstance(source, QuasiSource):
        quantity = quantity_of(statistic, source.shape)
    elif statistic is None:
        quantity = ScrambledMeans(source.layout, float(np.finfo(widest_float(jnp)).eps))
    else:
        raise ValueError(
            "statistic needs independent draws, and a quasi_model estimates only means; return "
            "each mean that you need, and subtract any control variate inside the function"
        )
    level = Level.checked(confidence, simultaneous, quantity.layout.size)
    return SimulationSetup(source, quantity, level, block_size)


def budget_of(setup: SimulationSetup, max_samples: int | None) -> int:
    default, least, most = _HOST_MODEL_BUDGET if setup.is_costly else _BUDGET, 2, 2**62
    if setup.quantity.keeps_draws:
        cells = _TRACED_KEPT_CELLS if is_traced() else _KEPT_CELLS
        default, most = min(default, cells // setup.width), _MOST_KEPT_CELLS // setup.width
    if isinstance(setup.source, QuasiSource):
        default, least = _NETS_BUDGET, 2 * nets.SCRAMBLES
    given = default if max_samples is None else max_samples
    return checks.count("max_samples", given, least, most)


def _source_of(key: Key, model: object, resume: Estimate | None) -> Source:
    if isinstance(model, QuasiModel):
        return QuasiSource.of(model, key)
    if not isinstance(model, HostModel):
        return JaxSource.of(model)
    # The draw that shows the shapes is the next one needed, where that is known.
    if is_traced():
        return HostSource(model, np.zeros(2, np.uint32), {})
    streams = {stage: np.asarray(base) for stage, base in streams_of(key).items()}
    done = 0 if resume is None else int(np.max(resume._run["main"]["n"]))
    return HostSource(model, np.asarray(advanced(streams["main"], done)), streams)

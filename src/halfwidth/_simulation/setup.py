"""Checking a simulation's model and options."""

import functools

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
from halfwidth._simulation.models import (
    HostSource,
    ImportanceModel,
    JaxSource,
    MarkovModel,
    MarkovSource,
    MultilevelModel,
    QuasiSource,
    Source,
)
from halfwidth._simulation.models.host_model import HostModel
from halfwidth._simulation.models.quasi_source import QuasiModel
from halfwidth._simulation.stopping.quantities import Quantity, quantity_of
from halfwidth._simulation.stopping.scrambled import ScrambledMeans
from halfwidth._simulation.stopping.several import one_or_several
from halfwidth._simulation.stopping.steady import FEWEST_STEPS, MOST_STEPS, SteadyMeans
from halfwidth._simulation.stopping.weighted import weighted_quantity_of

MOST_ON_NETS = nets.SCRAMBLES << nets.INDEX_BITS

_MOST_BLOCK_CELLS = 2**27
_BUDGET, _HOST_MODEL_BUDGET, _NETS_BUDGET = 10**9, 10**6, 2**30
_KEPT_CELLS, TRACED_KEPT_CELLS, _MOST_KEPT_CELLS = 2**26, 2**22, 2**28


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
    rounding = float(np.finfo(widest_float(jnp)).eps)
    if not isinstance(source, QuasiSource):
        quantity = _quantity_for(model, source, statistic, simultaneous)
    elif statistic is None:
        quantity = ScrambledMeans(source.layout, rounding)
    else:
        raise ValueError(
            "statistic needs independent draws, and a quasi_model estimates only means; return "
            "each mean that you need, and subtract any control variate inside the function"
        )
    if isinstance(source, MarkovSource):
        if quantity.keeps_draws:
            raise ValueError(
                "statistic must be a function of means for a markov_model, which keeps only sums; "
                "for a quantile, store the steps and use chain_interval"
            )
        quantity = SteadyMeans(quantity.layout, rounding, features=quantity.features)
    level = Level.checked(confidence, simultaneous, quantity.layout.size)
    return SimulationSetup(source, quantity, level, block_size)


def budget_of(setup: SimulationSetup, max_samples: int | None) -> int:
    if isinstance(setup.source, QuasiSource):
        given = _NETS_BUDGET if max_samples is None else max_samples
        return checks.count("max_samples", given, 2 * nets.SCRAMBLES)
    if isinstance(setup.source, MarkovSource):
        return whole_steps("max_samples", _BUDGET if max_samples is None else max_samples, setup)
    kept_width = setup.width if setup.quantity.keeps_draws else None
    default = _HOST_MODEL_BUDGET if setup.is_costly else _BUDGET
    return budget_for(max_samples, kept_width, is_traced(), default)


def budget_for(
    max_samples: int | None, kept_width: int | None, traced: bool, default: int = _BUDGET
) -> int:
    """For independent draws. `kept_width` is the size of one, if they are all kept."""
    most = 2**62
    if kept_width is not None:
        cells = TRACED_KEPT_CELLS if traced else _KEPT_CELLS
        default, most = min(default, cells // kept_width), _MOST_KEPT_CELLS // kept_width
    return checks.count("max_samples", default if max_samples is None else max_samples, 2, most)


def check_kept(name: str, count: int, setup: SimulationSetup) -> None:
    if setup.quantity.keeps_draws:
        checks.count(name, count, 2, _MOST_KEPT_CELLS // setup.width)


def whole_steps(name: str, count: int, setup: SimulationSetup) -> int:
    """The most steps up to `count` that the chains of a `markov_model` can share equally."""
    chains = setup.n_chains
    return checks.count(name, count, FEWEST_STEPS * chains, MOST_STEPS * chains) // chains * chains


def _quantity_for(
    model: object, source: Source, statistic: object, simultaneous: str | None
) -> Quantity:
    of_one = functools.partial(quantity_of, shape=source.shape)
    if isinstance(model, ImportanceModel):
        of_one = functools.partial(
            weighted_quantity_of, pair=source.shape, tiny=_least_ratio(source)
        )
    return one_or_several(statistic, of_one, simultaneous)


def _least_ratio(source: Source) -> float:
    """The least normal number of the type that the ratios are computed or tallied in."""
    if isinstance(source, HostSource):
        return float(np.finfo(widest_float(jnp if is_traced() else np)).tiny)
    is_double = source.program.jaxpr.out_avals[-1].dtype == np.float64
    return float(np.finfo(np.float64 if is_double else np.float32).tiny)


def _source_of(key: Key, model: object, resume: Estimate | None) -> Source:
    if isinstance(model, MultilevelModel):
        raise ValueError(
            "a multilevel_model chooses its levels and draws from a tolerance; use sequential"
        )
    if isinstance(model, ImportanceModel):
        model = model.pairs
    if isinstance(model, QuasiModel):
        return QuasiSource.of(model, key)
    if isinstance(model, MarkovModel):
        return MarkovSource.of(model)
    if not isinstance(model, HostModel):
        return JaxSource.of(model)
    # The draw that shows the shapes is the next one needed, where that is known.
    if is_traced():
        return HostSource(model, np.zeros(2, np.uint32), {})
    streams = {stage: np.asarray(base) for stage, base in streams_of(key).items()}
    done = 0 if resume is None else int(np.max(resume._run["main"]["n"]))
    return HostSource(model, np.asarray(advanced(streams["main"], done)), streams)

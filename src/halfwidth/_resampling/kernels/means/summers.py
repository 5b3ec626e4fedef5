"""The kernel that sums the resamples of each scheme."""

from collections.abc import Callable
from typing import Any

from halfwidth._random.generator import Stream
from halfwidth._resampling.kernels.means.block_sums import BlockSums
from halfwidth._resampling.kernels.means.chosen_sums import ChosenSums
from halfwidth._resampling.kernels.means.stratum_sums import StratumSums
from halfwidth._resampling.kernels.means.summer import FeatureRows, Summer
from halfwidth._resampling.kernels.means.uniform_sums import UniformSums
from halfwidth._resampling.kernels.means.value_counts import uniform_summer
from halfwidth._resampling.kernels.means.weighted_sums import WeightedSums
from halfwidth._resampling.schemes.blocks import CircularBlocks, GeometricBlocks, MovingBlocks
from halfwidth._resampling.schemes.cluster import Clustered, StratifiedClusters
from halfwidth._resampling.schemes.design import Design
from halfwidth._resampling.schemes.iid import Shortened, Uniform
from halfwidth._resampling.schemes.stratified import Stratified
from halfwidth._resampling.schemes.weights import (
    DirichletWeights,
    PoissonWeights,
    exponential_weights,
    poisson_weights,
)
from halfwidth._running.backend import Backend

# By the class of the design. Any other design takes the kernel for any statistic.
SUMMERS: dict[type[Design], Callable[[Backend, Stream, Any, FeatureRows], Summer]] = {
    Uniform: uniform_summer,
    Shortened: uniform_summer,
    Clustered: lambda backend, stream, design, units: (
        ChosenSums(backend, stream, design, units)
        if design.in_turn
        else UniformSums(backend, stream, units, design.units, design.units)
    ),
    StratifiedClusters: ChosenSums,
    Stratified: StratumSums,
    CircularBlocks: BlockSums,
    MovingBlocks: BlockSums,
    GeometricBlocks: BlockSums,
    PoissonWeights: lambda backend, stream, _, rows: WeightedSums(
        backend, stream, rows, poisson_weights, normalise=False
    ),
    DirichletWeights: lambda backend, stream, _, rows: WeightedSums(
        backend, stream, rows, exponential_weights, normalise=True
    ),
}


def summer_for(design: Design, backend: Backend, stream: Stream, units: FeatureRows) -> Summer:
    return SUMMERS[type(design)](backend, stream, design, units)

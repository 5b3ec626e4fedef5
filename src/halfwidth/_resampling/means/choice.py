"""The kernel that sums the resamples of each scheme."""

from halfwidth._random.generator import Stream
from halfwidth._resampling.means.block_sums import BlockSums
from halfwidth._resampling.means.stratum_sums import StratumSums
from halfwidth._resampling.means.summer import FeatureRows, Summer
from halfwidth._resampling.means.uniform_sums import UniformSums
from halfwidth._resampling.means.value_counts import uniform_summer
from halfwidth._resampling.means.weighted_sums import (
    WeightedSums,
    exponential_weights,
    poisson_weights,
)
from halfwidth._resampling.schemes.base import Plan
from halfwidth._resampling.schemes.blocks import CircularBlocks
from halfwidth._resampling.schemes.cluster import Clustered
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._resampling.schemes.stratified import Stratified
from halfwidth._resampling.schemes.weights import DirichletWeights, PoissonWeights
from halfwidth._running.runner import Runner


def summer_for(plan: Plan, runner: Runner, stream: Stream, units: FeatureRows) -> Summer:
    match plan:
        case Uniform():
            return uniform_summer(runner, stream, units, plan.size)
        case Clustered():
            return UniformSums(runner, stream, units, plan.groups.used, plan.groups.used)
        case Stratified():
            return StratumSums(runner, stream, plan, units)
        case CircularBlocks():
            return BlockSums(runner, stream, plan, units)
        case PoissonWeights():
            return WeightedSums(runner, stream, units, poisson_weights, normalise=False)
        case DirichletWeights():
            return WeightedSums(runner, stream, units, exponential_weights, normalise=True)
    raise NotImplementedError(f"no kernel sums the resamples of {type(plan).__name__}")

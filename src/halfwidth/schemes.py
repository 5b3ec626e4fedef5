"""Ways of resampling, passed to `bootstrap` as `scheme=`."""

from halfwidth._resampling.schemes.blocks import circular_block, moving_block, stationary
from halfwidth._resampling.schemes.cluster import cluster
from halfwidth._resampling.schemes.iid import iid, m_out_of_n
from halfwidth._resampling.schemes.little import little_bootstraps
from halfwidth._resampling.schemes.parametric import parametric
from halfwidth._resampling.schemes.residuals import residual, wild
from halfwidth._resampling.schemes.stratified import stratified
from halfwidth._resampling.schemes.weights import bayesian, poisson

__all__ = [
    "bayesian",
    "circular_block",
    "cluster",
    "iid",
    "little_bootstraps",
    "m_out_of_n",
    "moving_block",
    "parametric",
    "poisson",
    "residual",
    "stationary",
    "stratified",
    "wild",
]

"""Ways of resampling, passed to `bootstrap` as `scheme=`."""

from halfwidth._methods.schemes.blocks import circular_block, moving_block, stationary
from halfwidth._methods.schemes.cluster import cluster
from halfwidth._methods.schemes.iid import iid, m_out_of_n
from halfwidth._methods.schemes.little import little_bootstraps
from halfwidth._methods.schemes.parametric import parametric
from halfwidth._methods.schemes.stratified import stratified
from halfwidth._methods.schemes.weights import bayesian, poisson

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
    "stationary",
    "stratified",
]

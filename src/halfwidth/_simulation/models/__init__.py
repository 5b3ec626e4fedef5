"""A user's model as a source of numbered draws, each a flat row of floats."""

from collections.abc import Callable

from halfwidth._arrays.types import Key, PyTree
from halfwidth._simulation.models.host_model import HostModel
from halfwidth._simulation.models.host_source import HostSource
from halfwidth._simulation.models.importance_model import ImportanceModel
from halfwidth._simulation.models.jax_source import JaxSource
from halfwidth._simulation.models.markov_source import MarkovModel, MarkovSource
from halfwidth._simulation.models.multilevel_model import MultilevelModel
from halfwidth._simulation.models.quasi_source import QuasiSource

Model = Callable[[Key], PyTree] | HostModel | MarkovModel | ImportanceModel | MultilevelModel
Source = JaxSource | QuasiSource | HostSource | MarkovSource

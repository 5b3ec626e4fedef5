"""Each stratum resampled within itself."""

from typing import Any

from halfwidth._arrays.pytrees import pytree
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace
from halfwidth._inputs import frames
from halfwidth._inputs.groups import Groups
from halfwidth._inputs.tables import Table
from halfwidth._random.generator import Stream, uniform_below
from halfwidth._resampling.schemes.design import Design, Pending, Scheme, Trait


def stratified(labels: object) -> Scheme:
    """Resample within each stratum, keeping its size. `labels` is a column, or its name.

    A plain function gets each resample with every row in a place of its own stratum.
    """
    if isinstance(labels, str):
        return Scheme("stratified", Stratified, pending=Pending(stratified, {"labels": labels}))
    return Scheme("stratified", Stratified, (), Groups.of(labels), frames.index_order(labels))


@pytree
class Stratified(Design):
    """Row i's stratum is the `span[i]` rows from `start[i]` on in `groups.order`."""

    groups: Groups
    start: Array
    span: Array

    traits = Trait.ACCELERATES | Trait.INDEPENDENT | Trait.NESTS | Trait.STRATIFIED

    @classmethod
    def of(cls, scheme: Scheme, sample: tuple[Table, ...], n: int) -> Design:
        groups: Any = scheme.groups
        return cls(n, n, groups, groups.starts[groups.codes], groups.sizes[groups.codes])

    def draw(self, stream: Stream, number: Array) -> Any:
        xp = namespace(stream, number, self)
        words = stream.words(number, xp.arange(self.size))
        return xp.asarray(self.groups.order)[self.start + uniform_below(words, self.span)]

    @property
    def strata(self) -> Groups:
        return self.groups

    def variance_of_sum(self, xp: Namespace, terms: Array, weights: Array) -> Any:
        return (self.groups.centred(xp, terms) ** 2).sum(axis=0)

"""Replicates together with a standard error from each resample, for the bootstrap-t interval."""

from halfwidth._arrays.types import Array
from halfwidth._resampling.core import Columns, Replicator, Wrapper
from halfwidth._running.batching import Batching


class WithErrors(Wrapper):
    """`errors` replicates the standard error, on the same resamples as `inner`.

    Its point's `error` is the one on the data, or None if the replicates' own spread is to serve.
    """

    def __init__(self, inner: Replicator, errors: Replicator) -> None:
        super().__init__(inner)
        self.point = inner.point._replace(error=errors.point.error)
        self.columns = (*inner.columns, "errors")
        self.batching, self._errors = Batching.of_all([inner.batching, errors.batching]), errors

    def draw(self, numbers: Array) -> Columns:
        return self.inner.draw(numbers) | {"errors": self._errors.draw(numbers)["values"]}

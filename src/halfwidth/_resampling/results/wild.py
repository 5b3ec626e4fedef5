"""The result of a wild bootstrap, whose test is the method and whose interval inverts it."""

import dataclasses

import jax
import numpy as np

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import namespace
from halfwidth._arrays.types import Array, Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.tables import as_floats
from halfwidth._resampling.intervals import endpoints, reading
from halfwidth._resampling.intervals.wild_test import RobustTest
from halfwidth._resampling.kernels.regression.curves import Curves
from halfwidth._resampling.results.bootstrap import Bootstrap, MonteCarloError
from halfwidth._results.components import Layout
from halfwidth._results.estimate import Estimate
from halfwidth._results.exporting import exported
from halfwidth._results.status import Status, first_status, warn_about


@exported
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class WildBootstrap(Bootstrap, kind="wild bootstrap"):
    """A `Bootstrap` with the further method "wild", its default.

    `replicates`, which the other methods read, are drawn with no null imposed.
    """

    # The fields of `Curves`, each shaped like `replicates`; and whether all signs were used.
    _curves: tuple[PyTree, ...] = dataclasses.field(repr=False)
    _enumerated: PyTree = dataclasses.field(repr=False)

    @own_settings()
    def pvalue(
        self,
        null: PyTree = 0.0,
        *,
        alternative: str = "two-sided",
        method: str | None = None,
        simultaneous: str | None = None,
    ) -> PyTree:
        """For each component, the share of robust t statistics as extreme as the data's.

        They are drawn with `null` imposed. The data count as one more, unless all signs were
        used. The arguments are those of `Bootstrap.pvalue`.
        """
        if not _is_wild(method) or simultaneous == "holm":
            return Bootstrap.pvalue(
                self, null, alternative=alternative, method=method, simultaneous=simultaneous
            )
        xp = namespace(self, null)
        with np.errstate(all="ignore"):
            test = self._test(xp, alternative, simultaneous)
            family = self._family("percentile", alternative, None, xp)
            pvalues = test.pvalue(reading.flat_null(self, family, null))
        if xp is np:
            warn_about(self._status(xp))
        return Layout.of(self.value).unflatten(pvalues)

    @own_settings()
    def monte_carlo_error(
        self,
        confidence: float = 0.95,
        *,
        method: str | None = None,
        alternative: str = "two-sided",
        simultaneous: str | None = None,
    ) -> MonteCarloError:
        """As for any `Bootstrap`. There is none where all signs were used."""
        xp, layout = namespace(self), Layout.of(self.value)
        if not _is_wild(method):
            errors = Bootstrap.monte_carlo_error(
                self, confidence, method=method, alternative=alternative, simultaneous=simultaneous
            )
        else:
            with np.errstate(all="ignore"):
                alpha = 1 - checks.fraction("confidence", confidence)
                ends = self._test(xp, alternative, simultaneous).errors_of_ends(alpha)
                of_spread = self._interval_inputs().replicates.error_of_standard_deviation()
            errors = MonteCarloError(*map(layout.unflatten, (of_spread, *ends)))
        exact = layout.flatten(xp, self._enumerated)
        return MonteCarloError(
            *(layout.unflatten(xp.where(exact, 0, layout.flatten(xp, x))) for x in errors)
        )

    def _interval(
        self, confidence: float, method: str | None, alternative: str, simultaneous: str | None
    ) -> Estimate:
        if not _is_wild(method):
            return Bootstrap._interval(self, confidence, method, alternative, simultaneous)
        xp, alpha = namespace(self), 1 - checks.fraction("confidence", confidence)
        test = self._test(xp, alternative, simultaneous)
        needed = test.needed(alpha)
        low, high, has_gaps = test.ends(needed)
        is_open = ((alternative != "less") & xp.isinf(low)) | (
            (alternative != "greater") & xp.isinf(high)
        )
        status = self._status(
            xp,
            (needed <= 0, Status.TOO_FEW_RESAMPLES),
            (is_open, Status.UNBOUNDED),
            (has_gaps, Status.DISCONNECTED),
        )
        name = ", ".join(filter(None, ("wild", simultaneous)))
        estimate = reading.between(self, low, high, status, confidence, name, alternative)
        return dataclasses.replace(estimate, standard_error=self._value_error)

    def _drawn_columns(self) -> dict[str, PyTree]:
        return Bootstrap._drawn_columns(self) | dict(zip(Curves._fields, self._curves, strict=True))

    def _status(self, xp: Namespace, *cases: tuple[Array, Status]) -> Array:
        own = Layout.of(self.value).flatten(xp, self.status)
        return first_status(xp, (own != 0, own), *cases)

    def _test(self, xp: Namespace, alternative: str, simultaneous: str | None) -> RobustTest:
        checks.choice("alternative", alternative, checks.ALTERNATIVES)
        if simultaneous == "sup-t":
            raise ValueError(
                "simultaneous='sup-t' does not work with method 'wild', which imposes each null "
                "alone; use 'bonferroni', or method='studentized'"
            )
        checks.choice("simultaneous", simultaneous, (None, "bonferroni"))
        layout, axis = Layout.of(self.value), self._batch_axes

        def flat(tree: PyTree) -> Array:
            return as_floats(layout.flatten(xp, tree), xp)

        parts = (jax.tree.map(lambda x: xp.moveaxis(x, axis, 0), part) for part in self._curves)
        return RobustTest(
            xp,
            flat(self.value),
            flat(self._value_error),
            Curves(*(flat(part).T for part in parts)),
            1 - flat(self._enumerated),
            alternative,
            layout.size if simultaneous else 1,
        )


def _is_wild(method: str | None) -> bool:
    method = method.lower() if isinstance(method, str) else method
    checks.choice("method", method, (None, "wild", *endpoints.METHODS))
    return method in (None, "wild")

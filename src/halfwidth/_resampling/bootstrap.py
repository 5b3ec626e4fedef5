"""The bootstrap of data in memory."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from jax.sharding import Mesh

from halfwidth._arrays.settings import own_settings
from halfwidth._arrays.tracing import is_traced
from halfwidth._arrays.types import Key, PyTree
from halfwidth._inputs import checks
from halfwidth._inputs.calls import UserFunction
from halfwidth._resampling import resuming, traits
from halfwidth._resampling.core import MOST_LEFT_OUT, Options, Problem
from halfwidth._resampling.device_data import split_in_place
from halfwidth._resampling.loop import MOST_RESAMPLES, Budget
from halfwidth._resampling.planner import can_pack
from halfwidth._resampling.problems import problem_of
from halfwidth._resampling.reading import Schemes, read
from halfwidth._resampling.results.bootstrap import Bootstrap
from halfwidth._resampling.results.observed import warn_about_replicates
from halfwidth._resampling.results.summary import Bootstrapping
from halfwidth._resampling.running import Execution, run
from halfwidth._resampling.schemes.iid import Uniform
from halfwidth._resampling.splitting import Split, split_by_group
from halfwidth._results.archive import PathLike
from halfwidth._running.job import refuse_when_traced
from halfwidth._statistics.recognition import as_statistic

_FEWEST_LEFT_OUT = 100
_FIRST_LOOK = 1000
_INNER_RESAMPLES, _FEWEST_INNER, _MOST_INNER = 250, 20, 100_000
_MOST_NESTED = 4 * 10**9  # Each has a number of 32 bits.


@own_settings()
def bootstrap(
    key: Key,
    data: object,
    statistic: UserFunction | Mapping[Any, UserFunction],
    *,
    n_resamples: int | Literal["auto"] = 9_999,
    paired: bool | None = None,
    scheme: Schemes = None,
    by: object = None,
    weights: object = None,
    studentize: bool | UserFunction = False,
    calibrate: bool | int = False,
    parameter: PyTree = None,
    nan_policy: str = "raise",
    mc_rtol: float = 0.01,
    max_resamples: int = 128_000,
    resume: Bootstrap | None = None,
    batch_size: int | None = None,
    workers: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Bootstrap:
    """Resample the data, and evaluate the statistic on each resample (Efron, 1979).

    Args:
        key: a JAX PRNG key. Replicate b depends on the key and on b alone.
        data: a table (array, list, dict or data frame) with rows along axis 0, or a tuple of them.
        statistic: one of `halfwidth.stats`, or any function with an argument for each table. It
            gets the tables as you gave them, and must have no side effects. A dict of them
            shares the resamples, and each field of the result is then a dict by those names.
        n_resamples: a count, or "auto" to double it from 1,000 until the Monte Carlo error of each
            end of the default 95% interval is at most `mc_rtol` of its width, or until
            `max_resamples`.
        paired: for a tuple, whether its tables' rows belong together.
        scheme: one of `halfwidth.schemes`; the default is `iid()`. Independent samples may
            have a tuple of them, one each.
        by: a column's name, a list of names, or a label for each row. Each group is resampled
            within itself, but clusters are drawn once for all, and each field of the result is a
            dict by label. Named columns leave the table.
        weights: sampling weights: a column's name, or a number for each row. Independent samples
            may have a tuple of them, one each.
        studentize: keep a standard error for each resample, as `method="studentized"` needs. True
            uses the delta method for functions of means and 100 nested resamples otherwise. A
            function is called like the statistic and returns its standard error.
        calibrate: resample each resample too, 250 times or as often as given: the double
            bootstrap, which `method="calibrated"` needs. It covers better in a small sample.
        parameter: the centre from which `bias` and `mse` are measured.
        nan_policy: "raise", or "omit" to drop and count rows that hold NaN or an infinity.
        resume: an earlier result of the same call, whose replicates are kept and added to.
        batch_size: how many resamples are worked on at once; by default, what fits the memory.
        workers: the most cores to use, or -1 for all. A function that is not compiled is spread
            over that many processes, which needs the `parallel` extra.
        mesh: the devices to use; by default, in a concrete call, all local ones.
        progress: show a progress bar.
        checkpoint: a file in which the work is saved, and from which the same call resumes.

    >>> import jax, halfwidth as hw
    >>> boot = hw.bootstrap(jax.random.key(0), [2, 3, 5, 7, 11, 14], hw.stats.mean())
    >>> float(boot.value), round(float(boot.standard_error), 1)
    (7.0, 1.7)
    """
    key = checks.typed_key(key)
    automatic = isinstance(n_resamples, str) and n_resamples == "auto"
    max_resamples = checks.count("max_resamples", max_resamples, least=2, most=MOST_RESAMPLES)
    most = (
        max_resamples
        if automatic
        else checks.count("n_resamples", n_resamples, most=MOST_RESAMPLES)
    )
    procedure = Bootstrapping(checks.fraction("mc_rtol", mc_rtol))
    resuming.check_resume(resume, Bootstrap, "bootstrap", most)
    if is_traced():
        refuse_when_traced(**{"n_resamples='auto'": automatic})
    inner_resamples = _inner_resamples(calibrate, most)
    is_studentized = callable(studentize) or checks.flag("studentize", studentize)

    def split_of(data: object) -> Split:
        given = read(data, statistic, paired, scheme, nan_policy, by, weights=weights)
        error = as_statistic(studentize, given.data) if callable(studentize) else None
        asked = (is_studentized, error, inner_resamples > 0, by is not None)
        traits.check(
            traits.Combination(given.statistic, given.schemes, *asked, weights=given.has_weights)
        )
        given.warn_of_other_orders()
        options = Options(is_studentized, error, inner_resamples)
        if given.statistic.holds_function:
            options = options._replace(
                most_left_out=min(max(most, _FEWEST_LEFT_OUT), MOST_LEFT_OUT)
            )
        # What is stored or traced is kept group by group.
        is_apart = is_traced() or any(own is not None for own in (resume, checkpoint, parameter))
        is_uniform = [own.design for own in given.schemes] == [Uniform]
        packs = is_uniform and not (is_apart or is_studentized or inner_resamples)
        each = functools.partial(problem_of, given, options)
        return split_by_group(given, each, can_pack if packs else None)

    with np.errstate(all="ignore"):
        is_plain = by is None and weights is None and not is_studentized and not inner_resamples
        split = split_in_place(split_of, data, statistic, scheme) if is_plain else split_of(data)
    if split.by is None or split.shares_clusters:  # Independent groups must not share a list.
        split = split.changed(functools.partial(_listed_if_few, most))
    split = _with_parameter(split, parameter)
    _require_same_call(resume, split.first)

    listed = split.first.designs[0].listed_count
    budget = Budget(listed) if listed else Budget(most, _FIRST_LOOK if automatic else None)
    execution = Execution(resume, batch_size, workers, mesh, progress, checkpoint)
    result = run(key, procedure, split, budget, execution)
    if not is_traced():
        warn_about_replicates(result)
    return result


def for_acceleration(key: Key, data: object, statistic: UserFunction, paired: bool) -> Bootstrap:
    """One replicate, with a jackknife that is not cut down to the number of resamples."""
    with np.errstate(all="ignore"):
        given = read(data, statistic, paired, None, "raise", None)
        split = split_by_group(given, functools.partial(problem_of, given, Options()))
    return run(
        key, Bootstrapping(1.0), split, Budget(1), Execution(None, None, None, None, False, None)
    )


def _inner_resamples(calibrate: bool | int, resamples: int) -> int:
    """How often each resample is to be resampled; 0 for no calibration."""
    if isinstance(calibrate, bool | np.bool_):
        inner = _INNER_RESAMPLES if calibrate else 0
    else:
        checks.number("calibrate", calibrate, "True, False or a number of inner resamples")
        inner = checks.count("calibrate", calibrate, _FEWEST_INNER, _MOST_INNER)
    if inner * resamples > _MOST_NESTED:
        raise ValueError(
            f"calibrate times n_resamples must be at most {_MOST_NESTED:,}, "
            f"got {inner * resamples:,}"
        )
    return inner


def _listed_if_few(resamples: int, problem: Problem) -> Problem:
    designs = tuple(design.listed_if_few(resamples) for design in problem.designs)
    return dataclasses.replace(problem, designs=designs)


def _with_parameter(split: Split, parameter: PyTree) -> Split:
    """Groups share one, unless it is a dict with an entry for each."""
    if parameter is None:
        return split
    by_label = isinstance(parameter, Mapping) and split.problems.keys() <= parameter.keys()
    problems = {
        label: dataclasses.replace(problem, parameter=parameter[label] if by_label else parameter)
        for label, problem in split.problems.items()
    }
    return split._replace(problems=problems)


def _require_same_call(resume: Bootstrap | None, problem: Problem) -> None:
    if resume is not None and resume.scheme != problem.description.scheme:
        raise resuming.refusal("scheme or studentize")
    if resume is not None and resume._inner_resamples != problem.options.inner_resamples:
        raise resuming.refusal("calibrate")

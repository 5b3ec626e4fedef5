"""The sample size that a tolerance calls for."""

import jax
import numpy as np

from halfwidth._arrays.tracing import has_tracers, namespace
from halfwidth._arrays.types import Namespace, PyTree
from halfwidth._inputs import checks
from halfwidth._results.components import Layout
from halfwidth._results.labels import in_order_of_names, name_of
from halfwidth._simulation import options
from halfwidth._simulation.stopping.normal import normal_size


def required_samples(
    std: PyTree,
    *,
    atol: PyTree = None,
    rtol: PyTree = None,
    mean: PyTree = None,
    confidence: float = 0.95,
) -> PyTree:
    """The draws that give a normal interval the half-width ε = max(atol, rtol · |mean|).

    That is n = ⌈z² std² / ε²⌉, and at least 1. Arrays and pytrees give a count for each
    component. Under `jit`, a count too large for the integer type becomes its largest value, and
    an invalid input gives 0.

    >>> import halfwidth as hw
    >>> hw.required_samples(0.5**0.5, atol=0.01)
    19208
    """
    alpha = 1 - checks.fraction("confidence", confidence)
    if rtol is not None and mean is None:
        raise ValueError("rtol needs mean=, the rough size of what is estimated")
    std, atol, rtol, mean = _in_one_order(std, atol, rtol, mean)
    xp = namespace(std, atol, rtol, mean)
    layout = _layout(xp, std, atol, rtol, mean)
    deviation = options.non_negative("std", std, layout)
    absolute, relative = options.tolerances(atol, rtol, layout)
    centre = options.per_component("mean", 0 if mean is None else mean, layout)
    for name, flat in (("std", deviation), ("mean", centre)):
        if not has_tracers(flat) and not np.all(np.isfinite(flat)):
            raise ValueError(f"{name} must be a finite number, got {flat}")
    target = xp.maximum(absolute, relative * xp.abs(centre))
    if xp is not np:
        size = xp.maximum(xp.ceil(normal_size(deviation, target, alpha)), 1)
        return layout.unflatten(xp.where((deviation >= 0) & (target > 0), size, 0).astype(int))
    if not np.all(target > 0):
        raise ValueError("mean must not be 0 with rtol alone; give atol")
    with np.errstate(over="ignore"):
        size = np.maximum(np.ceil(normal_size(deviation, target, alpha)), 1)
    if size.max() >= 2**63:
        raise ValueError(f"this tolerance needs {size.max():.3g} draws; loosen atol or rtol")
    counts = layout.unflatten(size.astype(np.int64))
    return jax.tree.map(lambda count: int(count) if count.ndim == 0 else count, counts)


def _in_one_order(*arguments: PyTree) -> list[PyTree]:
    """Labelled arguments as arrays in the order of the first series, unless `std` is a pytree."""
    series = [part for part in arguments if hasattr(part, "iloc") and part.ndim == 1]
    if not series or options.is_container(arguments[0]):
        return list(arguments)
    names = np.array(list(map(name_of, series[0].index)), object)
    try:
        return [in_order_of_names(part, names) for part in arguments]
    except ValueError as error:
        raise ValueError(f"std, atol, rtol and mean must have the same labels ({error})") from None


def _layout(xp: Namespace, std: PyTree, *others: PyTree) -> Layout:
    """That of `std` if it is a pytree; otherwise all the arguments broadcast together."""
    if not isinstance(std, list) and options.is_container(std):
        return Layout.of(std)
    shapes = [xp.asarray(part).shape for part in (std, *others) if part is not None]
    try:
        return Layout(jax.tree.structure(0), (np.broadcast_shapes(*shapes),))
    except ValueError:
        raise ValueError(f"std, atol, rtol and mean must broadcast, got shapes {shapes}") from None

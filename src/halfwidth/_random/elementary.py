"""float64 logarithms and the inverse error function, in arithmetic that a CPU vectorises.

Before JAX 0.12, XLA calls the C library for each float64 logarithm, which takes most of the time
of a normal or binomial draw. With a newer JAX, or another type, these are the library's own.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from halfwidth._arrays.types import Numeric

_FRACTION_BITS = 52
_ROOT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
_ATANH_SERIES = [2 / odd for odd in range(21, 1, -2)]  # The next term is below 1e-18.

# Wichura's algorithm AS 241 (1988) for normal quantiles, good to 1e-16. A row holds one power's
# coefficients for the centre, the tail and the far tail, from the highest power down.
_NUMERATORS = (
    (2509.0809287301227, 7.745450142783414e-4, 2.0103343992922881e-7),
    (33430.57558358813, 0.022723844989269184, 2.7115555687434876e-5),
    (67265.7709270087, 0.2417807251774506, 0.0012426609473880784),
    (45921.95393154987, 1.2704582524523684, 0.026532189526576124),
    (13731.69376550946, 3.6478483247632045, 0.29656057182850487),
    (1971.5909503065513, 5.769497221460691, 1.7848265399172913),
    (133.14166789178438, 4.630337846156546, 5.463784911164114),
    (3.3871328727963665, 1.4234371107496835, 6.657904643501103),
)
_DENOMINATORS = (
    (5226.495278852854, 1.0507500716444169e-9, 2.0442631033899397e-15),
    (28729.085735721943, 5.475938084995345e-4, 1.421511758316446e-7),
    (39307.89580009271, 0.015198666563616457, 1.8463183175100548e-5),
    (21213.794301586597, 0.14810397642748008, 7.868691311456133e-4),
    (5394.196021424751, 0.6897673349851, 0.014875361290850615),
    (687.1870074920579, 1.6763848301838038, 0.1369298809227358),
    (42.31333070160091, 2.053191626637759, 0.599832206555888),
    (1.0, 1.0, 1.0),
)


def has_slow_logarithm(dtype: np.dtype) -> bool:
    return dtype == np.float64 and jax.__version_info__ < (0, 12)


@jax.jit
def log(x: jax.Array) -> jax.Array:
    return _log(x, x - 1) if has_slow_logarithm(x.dtype) else jnp.log(x)


@jax.jit
def log1p(x: jax.Array) -> jax.Array:
    return _log(1 + x, x) if has_slow_logarithm(x.dtype) else jnp.log1p(x)


@jax.jit
def erf_inv(x: jax.Array) -> jax.Array:
    return _erf_inv(x) if has_slow_logarithm(x.dtype) else jax.lax.erf_inv(x)


@jax.custom_jvp
def _log(x: jax.Array, less_one: jax.Array) -> jax.Array:
    """Near 1 the logarithm comes from `less_one`, which may hold digits that `x` has lost."""
    bits = x.view(np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _FRACTION_BITS
    near_one = (bits - (exponent << _FRACTION_BITS)).view(np.float64)
    excess = jnp.where(exponent == 0, less_one, near_one - 1)
    # log(1 + e) = 2 atanh(r), for r = e / (2 + e).
    ratio = excess / (2 + excess)
    series = _polynomial(_ATANH_SERIES, ratio * ratio) * ratio * ratio
    found = exponent.astype(np.int32) * math.log(2) + (excess - ratio * (excess - series))
    limit = jnp.where(x == 0, -np.inf, jnp.where(x > 0, np.inf, np.nan))
    return jnp.where((x > 0) & (x < np.inf), found, limit)


_log.defjvps(lambda change, _, x, less_one: change / x, None)


@jax.custom_jvp
def _erf_inv(x: jax.Array) -> jax.Array:
    depth = jnp.sqrt(-log((1 - abs(x)) / 2))

    def by_region(centre: Numeric, tail: Numeric, far_tail: Numeric) -> jax.Array:
        return jnp.where(abs(x) <= 0.85, centre, jnp.where(depth <= 5, tail, far_tail))

    at = by_region(0.180625 - x * x / 4, depth - 1.6, depth - 5)
    above, below = (
        _polynomial([by_region(*row) for row in rows], at) for rows in (_NUMERATORS, _DENOMINATORS)
    )
    found = above * by_region(x / 2, jnp.sign(x), jnp.sign(x)) / (below * math.sqrt(2))
    return jnp.where(abs(x) == 1, x * np.inf, found)


_erf_inv.defjvps(lambda change, found, _: change * math.sqrt(math.pi) / 2 * jnp.exp(found * found))


def _polynomial(coefficients: Sequence[Numeric], x: jax.Array) -> jax.Array:
    start = jnp.asarray(coefficients[0])
    return functools.reduce(lambda total, term: total * x + term, coefficients[1:], start)

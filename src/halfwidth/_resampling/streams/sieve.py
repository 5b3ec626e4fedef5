"""Finding a run of a column's sorted values in a few passes, in little memory and in any order.

A pass keeps the values between two bounds, or a random share of them if they are too many, and the
share gives closer bounds for the next pass. Chance affects the number of passes, never the run.
"""

import dataclasses
import math

import numpy as np

Span = tuple[int, int]  # Ranks, as in a slice.

_MOST_SAMPLED = 2**22
_MOST_PIECES = 256
_SIGMAS = 6


@dataclasses.dataclass(eq=False)
class Sieve:
    """Counts the values outside (low, high), and keeps those inside, each with chance 2^-halvings.

    Values equal to a bound are only counted, since they may be most of the column. All values
    inside are kept while they are at most `room`. Sieves to be merged need different seeds.
    """

    room: int
    low: float = -math.inf
    high: float = math.inf
    seed: int = 0
    below_low: int = 0
    up_to_low: int = 0
    up_to_high: int = 0
    inside: int = 0
    halvings: int = 0
    pieces: list[np.ndarray] = dataclasses.field(default_factory=list)

    def emptied(self, seed: int) -> "Sieve":
        return Sieve(self.room, self.low, self.high, seed)

    def add(self, values: np.ndarray) -> None:
        above_low = values > self.low
        self.below_low += int(np.count_nonzero(values < self.low))
        self.up_to_low += len(values) - int(np.count_nonzero(above_low))
        self.up_to_high += int(np.count_nonzero(values <= self.high))
        inside = above_low & (values < self.high)
        # Thinning makes a copy too, and one is needed: a reader may fill its buffer again.
        self._keep(values if self.halvings and inside.all() else values[inside], 0)

    def merge(self, other: "Sieve") -> "Sieve":
        """Neither sieve is changed, so that Dask can repeat the step."""
        both = dataclasses.replace(
            self,
            below_low=self.below_low + other.below_low,
            up_to_low=self.up_to_low + other.up_to_low,
            up_to_high=self.up_to_high + other.up_to_high,
            pieces=list(self.pieces),
        )
        both._keep(other._kept(), other.halvings, other.inside)
        return both

    def narrowed(self, span: Span, room: int) -> "np.ndarray | Sieve":
        """After a pass: the sorted values over `span`, or else the sieve for the next pass."""
        start, stop = span
        if start < self.below_low or stop > self.up_to_high:
            low = -math.inf if start < self.below_low else self.low
            return Sieve(room, low, math.inf if stop > self.up_to_high else self.high)
        self.pieces = [np.sort(self._kept(), stable=len(self.pieces) == 1)]
        first, last = start - self.up_to_low, stop - self.up_to_low
        if self.halvings > 0 and first < self.inside and last > 0:
            return Sieve(room, self._bound(first, -1), self._bound(last, 1))
        run = np.full(stop - start, self.high)
        run[: max(-first, 0)] = self.low
        if self.halvings == 0 and last > 0:
            inner = self.pieces[0][max(first, 0) : last]
            run[max(-first, 0) :][: len(inner)] = inner
        return run

    def _bound(self, place: int, side: int) -> float:
        """A kept value that all but surely lies to this side of the `place`-th value inside."""
        sample, share = self.pieces[0], min(max(place / self.inside, 0), 1)
        margin = _SIGMAS * math.sqrt(len(sample) * share * (1 - share)) + _SIGMAS**2
        index = round(len(sample) * share + side * margin)
        if 0 <= index < len(sample):
            return float(sample[index])
        return self.low if side < 0 else self.high

    def _keep(self, values: np.ndarray, halvings: int, inside: int | None = None) -> None:
        """`values` are a share 2^-halvings of `inside` more values."""
        self.inside += len(values) if inside is None else inside
        # The next pass keeps about n / √sample values, so n^(2/3) balances the two.
        room = max(self.room, min(_MOST_SAMPLED, 4 * self.inside ** (2 / 3)))
        needed = max(self.halvings, halvings, math.ceil(math.log2(max(self.inside / room, 1))))
        if needed > self.halvings or len(self.pieces) > _MOST_PIECES:
            self.pieces = [self._thinned(self._kept(), needed - self.halvings, 0)]
        self.halvings = needed
        self.pieces.append(self._thinned(values, needed - halvings, 1))

    def _thinned(self, values: np.ndarray, halvings: int, use: int) -> np.ndarray:
        if halvings == 0:
            return values
        rng = np.random.default_rng([self.seed, self.inside, use])
        expected = len(values) * 0.5**halvings
        gaps = rng.geometric(0.5**halvings, int(expected + 8 * expected**0.5 + 16))
        places = np.cumsum(gaps) - 1
        return values[places[places < len(values)]]

    def _kept(self) -> np.ndarray:
        return np.concatenate([np.empty(0), *self.pieces])

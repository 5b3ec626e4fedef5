"""The draws of a `host_model` in a concrete call, and those kept to know the model by."""

import collections
import time
from collections.abc import Iterable, Iterator

import numpy as np

from halfwidth._running.processes import Processes

_SECONDS_PER_ITEM = 0.03
_FIRST_WITNESSES, _EXTREME_WITNESSES, _WITNESS_COLUMNS = 24, 16, 64

Witnesses = dict[str, np.ndarray]


class HostDraws:
    """Shares draws out in items of a few hundredths of a second. The results do not see them."""

    def __init__(self, processes: Processes[np.ndarray, np.ndarray], first: int | None) -> None:
        """`first` is the size of the first item, if there are several processes."""
        self._processes, self._size = processes, first or 2**62

    def of(self, groups: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """The draws for each array of seeds, in order."""
        lengths: collections.deque[int] = collections.deque()

        def items() -> Iterator[np.ndarray]:
            for seeds in groups:
                lengths.append(len(seeds))
                while len(seeds):
                    item, seeds = np.split(seeds, [min(self._size, len(seeds))])
                    yield item

        parts: list[np.ndarray] = []
        started, made = time.perf_counter(), 0
        for rows in self._processes.in_order(items()):
            made += len(rows)
            if self._size < 2**62:
                pace = made / max(time.perf_counter() - started, 1e-9)
                self._size = max(1, min(int(pace * _SECONDS_PER_ITEM), made))
            parts.append(rows)
            if sum(map(len, parts)) == lengths[0]:
                lengths.popleft()
                yield np.concatenate(parts)
                parts = []


def witnesses_with(earlier: Witnesses | None, seeds: np.ndarray, draws: np.ndarray) -> Witnesses:
    """The first draws and the most extreme, which show a rare event where the first may not."""
    found = {"seeds": seeds, "draws": draws[:, :_WITNESS_COLUMNS]}
    if earlier is not None:
        found = {name: np.concatenate([earlier[name], found[name]]) for name in found}
    columns = found["draws"][:, :_EXTREME_WITNESSES]
    each = _EXTREME_WITNESSES // columns.shape[1]
    ranked = np.argsort(np.hstack([columns, -columns]), axis=0, kind="stable")
    rows = np.union1d(np.arange(min(_FIRST_WITNESSES, len(columns))), ranked[:each])
    return {name: array[rows] for name, array in found.items()}

"""Paired timing of halfwidth and its peers, with their answers compared."""

import dataclasses
import statistics
import time
from collections.abc import Callable


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What one run returns, after waiting for its result.

    `answer` is compared between libraries, and `error` is its Monte Carlo standard deviation.
    Times are divided by `work`, the number of draws made.
    """

    answer: float
    error: float
    work: float


Run = Callable[[int], Outcome]  # Takes a seed.


@dataclasses.dataclass(frozen=True)
class Peer:
    """`settings` holds a run for each setting worth trying, by name; the fastest is kept."""

    name: str
    settings: dict[str, Run]
    target: float | None = None


@dataclasses.dataclass(frozen=True)
class Row:
    """`prepare` makes the data, outside the timing, and returns our run and the peers."""

    work: str
    prepare: Callable[[], tuple[Run, list[Peer]]]


def timed(run, seed):
    time.sleep(0.2)  # Lets the threads of the previous run stop spinning.
    started = time.perf_counter()
    outcome = run(seed)
    return time.perf_counter() - started, outcome


def fastest_setting(peer):
    def cost(name):
        peer.settings[name](0)  # Peers compile too.
        seconds, outcome = timed(peer.settings[name], 0)
        return seconds / outcome.work

    if len(peer.settings) > 1:
        return min(peer.settings, key=cost)
    (name,) = peer.settings
    peer.settings[name](0)
    return name


def measure(row, repeats):
    """One record for each peer: the median of the ratios of alternating runs."""
    ours, peers = row.prepare()
    first_call, _ = timed(ours, 0)
    records = []
    for peer in peers:
        setting = fastest_setting(peer)
        our_seconds, our_costs, peer_costs = [], [], []
        for seed in range(1, repeats + 1):
            peer_seconds, theirs = timed(peer.settings[setting], seed)
            seconds, mine = timed(ours, seed)
            if abs(mine.answer - theirs.answer) > 5 * (mine.error**2 + theirs.error**2) ** 0.5:
                raise AssertionError(f"{row.work}: {mine} disagrees with {peer.name}'s {theirs}")
            our_seconds.append(seconds)
            our_costs.append(1e9 * seconds / mine.work)
            peer_costs.append(1e9 * peer_seconds / theirs.work)
        ratios = [theirs / mine for mine, theirs in zip(our_costs, peer_costs, strict=True)]
        records.append(
            {
                "work": row.work,
                "peer": peer.name,
                "setting": setting,
                "ours_ns": statistics.median(our_costs),
                "peer_ns": statistics.median(peer_costs),
                "ratio": statistics.median(ratios),
                "least_ratio": min(ratios),
                "most_ratio": max(ratios),
                "target": peer.target,
                "first_seconds": first_call,
                "warm_seconds": statistics.median(our_seconds),
            }
        )
    return records

"""The devices that each row of a run uses."""

import collections
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

_Device = Mapping[str, Any]  # As `measure.devices` gives it.
_PLATFORMS = {"cuda": "gpu", "rocm": "gpu"}


class Target(NamedTuple):
    """One device, or several together. `name` is what saved runs are matched by."""

    name: str
    platform: str
    indices: tuple[int, ...]


def targets(devices: Sequence[_Device], asked: Sequence[str]) -> list[Target]:
    """`asked` holds the words of `--device`. With none, each platform is meant."""
    words = asked or [device["platform"] for device in devices]
    return list(dict.fromkeys(target for word in words for target in _named(word, devices)))


def counted(devices: Sequence[_Device]) -> str:
    counts = collections.Counter(device["kind"] for device in devices)
    return ", ".join(f"{count} x {kind}" for kind, count in counts.items())


def _named(word: str, devices: Sequence[_Device]) -> list[Target]:
    platform, colon, index = word.lower().partition(":")
    is_all = platform == "all"
    platform = devices[0]["platform"] if is_all else _PLATFORMS.get(platform, platform)
    peers = [device for device in devices if device["platform"] == platform]
    firsts = {device["kind"]: device for device in reversed(peers)}
    if colon:
        groups = [[device] for device in peers if str(device["index"]) == index]
    else:
        groups = [[device] for device in peers if firsts[device["kind"]] is device and not is_all]
        groups += [peers] if peers else []
    if not groups:
        present = ", ".join(f"{device['platform']}:{device['index']}" for device in devices)
        raise ValueError(f"there is no device {word!r}; JAX finds {present}")

    def name(group: list[_Device]) -> str:
        kind = group[0]["kind"]
        if len(group) > 1:
            return counted(group)
        return kind if firsts[kind] is group[0] else f"{kind} #{group[0]['index']}"

    return [Target(name(group), platform, tuple(d["index"] for d in group)) for group in groups]

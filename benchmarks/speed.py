"""Time halfwidth beside its peers, and print the table of ratios. Run it on an idle machine."""

import argparse
import importlib
import importlib.metadata
import json
import os
import platform
from pathlib import Path

import harness
import jax

PACKAGES = [
    "halfwidth",
    "jax",
    "numpy",
    "scipy",
    "foostrap",
    "numba",
    "arch",
    "tsbootstrap",
    "qmcpy",
    "rapidstats",
    "sim-tools",
    "tea-tasting",
    "wildboottest",
]
HEADER = (
    "| Work | Peer (setting) | First call, s | Warm, s | Ours, ns a draw | Peer, ns a draw "
    "| Ratio | Range | Target |\n" + "|---" * 9 + "|"
)


def environment():
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in PACKAGES)
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    machine = f"{platform.machine()}, {os.cpu_count()} cores, on {devices}"
    return f"{machine}; Python {platform.python_version()}, {versions}"


def all_rows():
    subjects = sorted(Path(__file__).parent.glob("speed_*.py"))
    return [row for path in subjects for row in importlib.import_module(path.stem).ROWS]


def figure(number):
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def line(record):
    target = record["target"]
    verdict = (
        "" if target is None else f"{target:g}×" + ("" if record["ratio"] >= target else ", missed")
    )
    cells = [
        record["work"],
        f"{record['peer']} ({record['setting']})",
        f"{record['first_seconds']:.2g}",
        f"{record['warm_seconds']:.2g}",
        figure(record["ours_ns"]),
        figure(record["peer_ns"]),
        f"**{figure(record['ratio'])}×**",
        f"{figure(record['least_ratio'])} to {figure(record['most_ratio'])}",
        verdict,
    ]
    return "| " + " | ".join(cells) + " |"


def chart(records, path):
    from matplotlib.figure import Figure

    records = [r for r in records if not r["peer"].startswith(("halfwidth", "textbook"))]
    canvas = Figure(figsize=(9, 0.3 * len(records) + 1), layout="constrained")
    axes, places = canvas.subplots(), range(len(records))
    axes.barh(places, [record["ratio"] - 1 for record in records], left=1, color="#9cc3e4")
    for place, record in enumerate(records):
        end = 1.1 * max(record["ratio"], 1)
        axes.text(end, place, f"{figure(record['ratio'])}×", va="center")
    axes.set_yticks(places, [f"{record['work']}: {record['peer']}" for record in records])
    axes.set(xscale="log", xlabel="times faster than the peer")
    axes.margins(x=0.12, y=0.01)
    axes.set_xlim(left=0.8 * min(1, *(record["ratio"] for record in records)))
    axes.axvline(1, color="black", linewidth=0.8)
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the rows whose work contains this text")
    parser.add_argument("--repeats", type=int, default=5, help="paired runs for each peer")
    parser.add_argument("--json", type=Path, help="write the records here")
    parser.add_argument("--chart", type=Path, help="draw the ratios here")
    options = parser.parse_args()
    print(environment(), "", HEADER, sep="\n")
    records = []
    for row in all_rows():
        if options.only in row.work:
            jax.clear_caches()  # Each row pays for its own compiling.
            for record in harness.measure(row, options.repeats):
                records.append(record)
                print(line(record), flush=True)
    if options.json:
        options.json.write_text(json.dumps(records, indent=1))
    if options.chart:
        chart(records, options.chart)


if __name__ == "__main__":
    main()

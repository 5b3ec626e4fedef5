"""How often 95% intervals cover, are flagged, and miss while saying OK, as Markdown tables."""

import argparse

import grid_bootstrap
import grid_series
from grid_design import ours, scipys

SECTIONS = {
    "The bootstrap on ordinary data": grid_bootstrap.ORDINARY,
    "The bootstrap on hard data": grid_bootstrap.HARD,
    "Means of series": grid_series.DESIGNS,
}
COLUMNS = [
    "Design",
    "Covers",
    "Flagged",
    "Misses while OK",
    "SciPy covers",
    "SciPy misses silently",
]
TARGET = 0.08


def draw(rows, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 1 + 0.17 * len(rows)), layout="constrained")
    axes = figure.subplots()
    peers = [(peer.misses_while_ok, at) for at, (_, _, peer) in enumerate(rows) if peer]
    axes.plot([own.misses_while_ok for _, own, _ in rows], range(len(rows)), "o", label="halfwidth")
    if peers:
        axes.plot(*zip(*peers, strict=True), "x", label="SciPy's default")
    axes.axvline(0.05, color="grey", label="nominal")
    axes.axvline(TARGET, color="grey", linestyle=":", label="target")
    axes.set_yticks(range(len(rows)), [name for name, _, _ in rows], fontsize=8)
    axes.set(xlabel="Share of trials that miss with no warning", ylim=(len(rows), -1))
    axes.xaxis.set_major_formatter("{x:.0%}")
    axes.grid(axis="y", alpha=0.2)
    axes.legend()
    figure.savefig(path, dpi=90)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only designs whose name holds one of these")
    parser.add_argument("--trials", type=int, default=1_000)
    parser.add_argument("--no-scipy", action="store_true")
    parser.add_argument("--plot", help="the file for a chart")
    arguments = parser.parse_args()
    rows = []
    for title, designs in SECTIONS.items():
        columns = COLUMNS if any(design.scipy for design in designs) else COLUMNS[:4]
        print(f"\n## {title}\n\n| {' | '.join(columns)} |\n" + "|---" * len(columns) + "|")
        for design in designs:
            if arguments.words and not any(word in design.name for word in arguments.words):
                continue
            own, has_peer = ours(design, arguments.trials), design.scipy and not arguments.no_scipy
            peer = scipys(design, arguments.trials) if has_peer else None
            shares = [*own, peer.covers, peer.misses_while_ok] if peer else own
            cells = [design.name, *(f"{share:.1%}" for share in shares), "", ""][: len(columns)]
            print(f"| {' | '.join(cells)} |", flush=True)
            rows.append((design.name, own, peer))
    if arguments.plot:
        draw(rows, arguments.plot)


if __name__ == "__main__":
    main()

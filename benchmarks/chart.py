"""The chart in the docs, from the tables of the last run."""

from __future__ import annotations

import json
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

OURS, OTHERS = "#1f6fb2", "#9aa5b1"


def draw(folder: Path) -> Path:
    """Draw the chart of the docs from the stored tables."""
    (header, *cases), (_, *runs) = (json.loads((folder / f"{name}.json").read_text()) for name in ("optimum", "speed"))
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "0", "font.family": "sans-serif"}):
        figure = Figure(figsize=(10, 2.8), layout="constrained")
        kept, time = figure.subplots(1, 2)
        for column in range(3, 7):
            shares = [float(case[column].rstrip("%")) for case in cases]
            kept.scatter(shares, [header[column]] * len(shares), color=OURS, alpha=0.4, linewidths=0)
        kept.set(title=f"Records kept in {len(cases)} public cases", xlabel="% of the optimum", ylim=(3.6, -0.6))

        runs = [run for run in runs if run[0] == "64-bit"]
        colours = [OURS if run[1].startswith("ours") else OTHERS for run in runs]
        bars = time.barh([run[1].replace("`", "") for run in runs], [float(run[2]) for run in runs], color=colours)
        time.bar_label(bars, padding=3)
        time.set(title="10M records, file to file", xlabel="seconds", ylim=(3.6, -0.6))
        time.margins(x=0.12)
        for axes in (kept, time):
            axes.spines[["top", "right"]].set_visible(False)
        figure.savefig(folder / "benchmarks.svg", metadata={"Date": None, "Creator": None})
    return folder / "benchmarks.svg"

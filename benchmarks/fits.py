"""Time whole fits beside the peers at equal accuracy, and write the manual's tables and chart.

Usage: python benchmarks/fits.py
"""

import warnings

import classifiers
import matplotlib.pyplot as plt
import mixtures
import numpy as np
from timing import ROOT, publish

FREE = "scikit-learn"


def speed_up(times, peers):
    reached = [times[peer] for peer in peers if times.get(peer)]
    return min(reached) / times["mlproj"] if reached else np.nan


def cell(times, tool):
    if tool not in times:
        return ""
    return "missed" if times[tool] is None else f"{float(f'{1e3 * times[tool]:.3g}'):,g}"


def run(name, workloads, tools):
    """Publish a table, and return each workload's speed-up over the fastest peer."""
    rows, ratios = [], {}
    for label, workload in workloads.items():
        times = workload()
        print(label, times, flush=True)
        if times["mlproj"] is None:
            raise SystemExit(f"mlproj missed the accuracy on {label}.")
        ratios[label] = ratio = speed_up(
            times, [x for x in tools if x != FREE or name == "mixture"]
        )
        cells = [cell(times, tool) for tool in ["mlproj", *tools]]
        rows.append([label, *cells, "" if np.isnan(ratio) else f"**{ratio:.1f}**"])
    publish("benchmarks.md", name, ["Fit (ms)", "mlproj", *tools, "Speed-up"], rows)
    return {label: ratio for label, ratio in ratios.items() if not np.isnan(ratio)}


def chart(panels):
    heights = [len(ratios) for ratios in panels.values()]
    figure, axes = plt.subplots(
        2, figsize=(8, 6), sharex=True, height_ratios=heights, layout="constrained"
    )
    for ax, (title, ratios) in zip(axes, panels.items(), strict=True):
        values = np.array(list(ratios.values()))
        colors = np.where(values >= 1, "tab:blue", "tab:red")
        bars = ax.barh(list(ratios), values - 1, left=1, color=colors)
        ax.bar_label(bars, [f"{value:.1f}" for value in values], padding=3)
        ax.axvline(1, color="k", linewidth=0.8)
        ax.set(title=title, xscale="log", xlim=(0.2, 70), ylim=(len(values) - 0.4, -0.6))
    axes[-1].set_xticks([0.3, 1, 3, 10, 30], ["0.3", "1", "3", "10", "30"])
    axes[-1].set_xlabel("Speed-up of mlproj (below 1 is a loss)")
    figure.savefig(ROOT / "docs/speed.png", dpi=100, metadata={"Software": None})


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # Peers warn at settings that then fail the accuracy test.
    peers = [*classifiers.BOXED, "cvxpy", FREE]
    chart(
        {
            "Logistic, against the fastest peer with the same limits": run(
                "classifier", classifiers.WORKLOADS, peers
            ),
            "Mixture, against the fastest peer": run(
                "mixture", mixtures.WORKLOADS, [FREE, *mixtures.POMEGRANATE]
            ),
        }
    )

"""Run the README's example and draw its picture: `python docs/figures/readme.py`."""

from pathlib import Path
import re

import matplotlib.pyplot as plt
import numpy as np

from numpyro_partitions import plot, summary

HERE = Path(__file__).parent


def main() -> None:
    readme = (HERE.parents[1] / "README.md").read_text(encoding="utf-8")
    run: dict = {}
    exec(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1], run)
    points, labels = run["points"], run["labels"]
    draws = run["result"].get_samples()["z"]

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(10, 2.8), layout="constrained")
    confidence = summary.confidence(draws, labels)
    shade = {"cmap": "Blues", "vmin": 0, "vmax": 1, "edgecolor": "black", "linewidth": 0.5}
    for cluster in np.unique(labels):
        own = labels == cluster
        left.scatter(*points[own].T, c=confidence[own], marker="os^Dv"[cluster % 5], **shade)
    left.set(title="The estimate; paler is less sure", xticks=[], yticks=[])
    plot.coclustering(draws, labels, colorbar=False, ax=middle)
    middle.set_title("Who shares a cluster")
    plot.num_clusters(draws, ax=right).set_title("How many there are")
    figure.savefig(HERE / "readme.png", dpi=85)


if __name__ == "__main__":
    main()

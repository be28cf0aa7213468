"""Run the scripts of docs/gallery.md, and draw each one's solution against its check."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jdcev_fem.plots.style import RATE_LABEL, STOCK_LABEL, figure

DOCS = Path(__file__).parents[1] / "docs"


def draw(names: dict[str, Any], path: Path, along_rate: bool) -> None:
    solution = names["result"].solution
    rates = solution.trusted[1]
    if along_rate:
        x = 100 * np.linspace(*rates, 121)
        S, r = np.broadcast_arrays(100.0, x / 100)
    else:
        x = np.linspace(max(solution.domain[0][0], 70), 130, 121)
        S, r = np.broadcast_arrays(x, np.mean(rates))
    with figure(path, size=(4.6, 2.7)) as drawing:
        axes = drawing.subplots()
        axes.plot(x, solution(S, r), label="finite elements")
        axes.plot(x[::10], list(map(names["exact"], S[::10], r[::10])), "o", label="check")
        axes.set(xlabel=RATE_LABEL if along_rate else STOCK_LABEL, ylabel="Value today")
        axes.legend()


def main() -> None:
    names: dict[str, Any] = {}
    for section in (DOCS / "gallery.md").read_text(encoding="utf-8").split("\n## "):
        for script in re.findall(r"(?s)```python\n(.*?)```", section):
            exec(script, names)
        if picture := re.search(r"!\[(.*)\]\((.*)\)", section):
            draw(names, DOCS / picture[2], along_rate=picture[1].endswith("rate"))


if __name__ == "__main__":
    main()

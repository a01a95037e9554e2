"""What the paper scripts share: a printed value beside ours, and a place for the figures."""

from pathlib import Path

import jaxmaint as jm


def compare(title, rows):
    """Print (what, the paper's value, ours) rows."""
    print(f"\n{title}")
    cells = [("", "paper", "ours"), *((what, str(paper), str(ours)) for what, paper, ours in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  " + "   ".join(map(str.ljust, line, widths)).rstrip())


def save_figure(name, subject):
    path = Path("experiments/output") / f"{name}.png"
    path.parent.mkdir(parents=True, exist_ok=True)
    jm.plot(subject, path=path)
    print(f"  Saved {path}")

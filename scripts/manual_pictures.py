"""Draw the manual's pictures again from its own examples: python scripts/manual_pictures.py [PAGE ...]

An image that directly follows an example is the last figure that the example draws.
"""

import contextlib
import sys
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt

ROOT = Path(__file__).parents[1]


def save(example: Any) -> None:
    if example.picture and plt.get_fignums():
        plt.gcf().savefig(example.picture, dpi=100, bbox_inches="tight")
        print(f"wrote {example.picture}")
    plt.close("all")


def main(names: list[str]) -> None:
    sys.path.insert(0, str(ROOT))
    from tests import manual

    matplotlib.use("Agg")
    for page in [Path(name).resolve() for name in names] or manual.PAGES:
        if any(example.picture for example in manual.examples(page)):
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                manual.run_page(page, save)


if __name__ == "__main__":
    main(sys.argv[1:])

"""Write a file of every kind to tests/results/format_N, once, when format N is released: python scripts/keep_files.py

Every later release must read them, so a file that exists is left as it is.
"""

import dataclasses
import sys
from pathlib import Path

import fastrwa as fr
from fastrwa.results.names import FORMAT_VERSION

ROOT = Path(__file__).parents[1]


def main(folder: Path) -> None:
    sys.path.insert(0, str(ROOT))
    from tests.results import kinds

    folder.mkdir(exist_ok=True)
    for name in (*kinds.MAKERS, *kinds.JOBS, "structure"):
        if (path := folder / f"{name}.h5").exists():
            continue
        if name in kinds.JOBS:
            fr.jobs.run(kinds.JOBS[name], path)
        elif name in kinds.MAKERS:
            kinds.result(name).save(path)
        else:  # any result can carry the stack, since loading does not solve it
            carrier = kinds.result("Integral")
            setup = dataclasses.replace(carrier.setup, stack=kinds.stack_of_every_part())
            dataclasses.replace(carrier, setup=setup).save(path)
        print(f"wrote {path}")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "tests" / "results" / f"format_{FORMAT_VERSION}")

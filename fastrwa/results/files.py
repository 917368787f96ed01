"""`load`, which opens any file that fastrwa has written. Start here to follow a file back into a result."""

import os
from typing import Any

from fastrwa.errors import FileFormatError
from fastrwa.results import names


def load(path: str | os.PathLike[str]) -> Any:
    """Read the result that its `save` wrote, or the `Sweep` of a job, from this or any earlier release."""
    # These bring in h5py, which `import fastrwa` does without.
    from fastrwa.results import hdf5, loading, sweep

    if not hdf5.as_path(path).is_file():
        folder = sweep.partial_folder(path)
        if (folder / sweep.PARTIAL_NAME).is_file():
            raise FileFormatError(
                f"the run that writes {path} has not finished; run its job again to resume it, or read what there "
                f"is from {folder}"
            )
        if (unfinished := hdf5.as_path(path) / sweep.PARTIAL_NAME).is_file():
            path = unfinished
    with hdf5.reading(path) as file:
        kind = str(file.attrs["kind"])
        if kind == "Sweep":
            return sweep.read_sweep(file, path)
        if kind not in names.RESULTS:
            raise FileFormatError(f"{path} holds a {kind!r}, which this release does not know; upgrade fastrwa")
        return loading.read_result(file)

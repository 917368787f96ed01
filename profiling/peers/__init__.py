"""Other Fourier modal solvers, each behind `prepare(case)`.

It does all that the peer can do once, and returns a function from wavelengths to rows of
(R_s, R_p, T_s, T_p) in double precision.
"""

import importlib
import importlib.metadata
import importlib.util
from dataclasses import dataclass

from profiling.cases import Case


@dataclass(frozen=True)
class Peer:
    package: str
    factorization: str  # the rule of fastrwa's that gives the same numbers
    backend: str | None = None

    @property
    def name(self) -> str:
        return f"{self.package} ({self.backend})" if self.backend else self.package

    def missing_package(self) -> str | None:
        needed = filter(None, (self.package, self.backend))
        return next((name for name in needed if importlib.util.find_spec(name) is None), None)

    def version(self) -> str:
        return f"{self.package} {importlib.metadata.version(self.package)}"

    def prepare(self, case: Case):
        adapter = importlib.import_module(f"profiling.peers.with_{self.package}")
        return adapter.prepare(case, self.backend) if self.backend else adapter.prepare(case)


PEERS = (
    Peer("grcwa", "laurent"),
    Peer("meent", "li", "numpy"),
    Peer("meent", "li", "torch"),
    Peer("fmmax", "laurent"),
    Peer("torcwa", "laurent"),
)

# Wrong answers that are the peer's own. Its time still counts, which can only lower fastrwa's lead.
KNOWN_FAULTS = {
    ("meent (numpy)", "metal"): "its 1D path takes the growing wave in an absorbing substrate (R > 1)",
}

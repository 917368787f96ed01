"""Where the spectrum comes from, together with a determinant that nears zero on every line."""

import numpy as np

from fastrwa.analysis.integrals.space import Space
from fastrwa.exact.solver import Solver
from fastrwa.kernels.surrogate.model import PATCH
from fastrwa.resonant.model.evaluation import evaluate
from fastrwa.resonant.model.model import AnyModel, Model, contents
from fastrwa.results.spectrum import Spectrum
from fastrwa.surrogate.sampling import Budget, OutOfSolves

# Resolving the lines takes several times the solves that finding them does.
_SEARCH_SHARE = 0.3


def is_cheap(solver: Solver) -> bool:
    """Whether an exact solve costs about as little as a point of a model."""
    return solver.harmonics == 1 or not solver.stack.is_patterned or solver.engine.is_planar


class Exact:
    """most: the solves that it may make. The search for lines may take a share of them."""

    def __init__(self, solver: Solver, space: Space, most: float = np.inf) -> None:
        self._solver, self._space, self.setup = solver, space, solver.setup
        self._guide = solver.with_truncation((0, 0)) if is_cheap(solver) else solver
        self.vectors, self.patches, self.budget = self._guide.setup.vectors, 1, Budget(most)

    def spectrum(self, coordinates: np.ndarray) -> Spectrum:
        self.budget.require(len(coordinates))
        self.budget.spend(len(coordinates))
        return self._solver.spectrum(**self._space.arguments(coordinates))

    def log_determinant(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(P,) twice: the logarithm, and a label. Only values of one call and one label can be compared."""
        if self.budget.spent + len(coordinates) > _SEARCH_SHARE * self.budget.most:
            raise OutOfSolves
        self.budget.spend(len(coordinates))
        return self._guide.faces.log_determinant(self._space.points(coordinates), self._guide.threads)


class Modelled:
    def __init__(self, model: AnyModel, space: Space) -> None:
        self._model, self._space, self.setup = model, space, model.setup
        self.vectors, self.budget = model.setup.vectors, Budget()
        self.patches = len(contents(model).patches) if isinstance(model, Model) else model.patch_count

    def spectrum(self, coordinates: np.ndarray) -> Spectrum:
        return self._model.spectrum(**self._space.arguments(coordinates))

    def log_determinant(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `Exact.log_determinant`; each patch has its own determinant."""
        if not isinstance(self._model, Model):
            return self._model.log_determinant(self._space.points(coordinates))
        parts, points = contents(self._model), self._space.points(coordinates)
        outputs, _, tiles = evaluate(self.setup, parts.tables, points, parts.threads, determinants=True, tiles=True)
        determinant = outputs.determinants.prod(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(np.abs(determinant)) + 1j * np.angle(determinant), parts.tables.tiles[tiles, PATCH]


Source = Exact | Modelled

"""Covering a domain with patches: fit each region, and halve those that are too large."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from fastrwa.resonant.model.family import Family
from fastrwa.resonant.model.fitting import CHECKS, NO_CHECKS, Checks, PatchFit
from fastrwa.resonant.model.images import image_of, mirrored, mirrors_of
from fastrwa.resonant.model.patch import Patch
from fastrwa.resonant.model.price import Price
from fastrwa.resonant.model.samples import NotSymmetric
from fastrwa.resonant.model.surroundings import Surroundings
from fastrwa.surrogate.region import Region
from fastrwa.surrogate.sampling import OutOfSolves
from fastrwa.surrogate.surrogate import TooLarge

# Regions are not cut below this share of k0: what needs it is a material's pole, where lines never end.
_SMALLEST = 1e-6
# The first level serves the search for poles. It is kept for as many patches as fit in so many bytes.
_FIRST_LEVEL_BYTES = 2**27
_ROUNDING = "rounding in the exact solver is larger than that; ask for a larger tol"
_LASING = "with gain, the spectrum diverges where a line starts to lase; leave that out, or ask for a larger tol"
_JUMPS = "the solver's results jump where too many orders open for matched coordinates; keep more harmonics"
_SINGULAR = "it cannot pass a pole or a zero of a material, or a jump of the structure; leave that out of the range"


def share_of(region: Region, regions: Sequence[Region]) -> float:
    """How much of a domain's `regions` a part of one of them is."""
    return _volume(region) / sum(map(_volume, regions))


def _volume(region: Region) -> float:
    return math.prod(region.half[region.varying].tolist())


class _Part(NamedTuple):
    """A region to fit, which stands for its images in these coordinates too."""

    region: Region
    mirrors: tuple[int, ...] = ()

    @property
    def regions(self) -> list[Region]:
        found = [self.region]
        for across in self.mirrors:
            found += [mirrored(region, across) for region in found]
        return found


@dataclass
class Covering:
    """done: the patches so far, with their checks. unfinished: the work that a spent budget cut short."""

    family: Family
    surroundings: Surroundings
    regions: list[Region]
    tol: float
    done: list[tuple[Patch, Checks]]
    unfitted: list[Region]
    unfinished: dict[Region, PatchFit]
    trouble: str = field(default="", init=False)  # why `tol` was missed

    @property
    def share_left(self) -> float:
        return 1 - sum(share_of(patch.region, self.regions) for patch, _ in self.done if patch.verified)

    def extend(self, price: Price, allowed: int) -> None:
        """Fit whatever is not verified yet, with the `allowed` solves of the price."""
        earlier = {pair[0].region: pair for pair in self.done if not pair[0].verified}
        pending, self.unfitted = [_Part(region) for region in (*earlier, *self.unfitted)][::-1], []
        self.done = [pair for pair in self.done if pair[0].verified]
        # Some solves are held back to measure the error of a patch that the budget cuts short.
        price.most -= (held_back := min(CHECKS, allowed // 4))
        try:
            while pending:
                pending[-1:] = self._fit(pending[-1], price)[::-1]
        except OutOfSolves:
            price.most += held_back
            self.trouble = f"it used all of max_solves={allowed}; call Model.refine to go on from here"
            work = self.unfinished.get(pending[-1].region)
            if salvaged := work and work.salvage(price):
                earlier[pending[-1].region] = salvaged
            for region in (region for part in pending[::-1] for region in part.regions):
                if region in earlier:
                    self.done.append(earlier[region])
                else:
                    self.unfitted.append(region)
        self.done.sort(key=lambda pair: not pair[0].verified)

    def _fit(self, part: _Part, price: Price) -> list[_Part]:
        """Make the part a patch, or return what is to be fitted in its place."""
        region, family = part.region, self.family
        price.begin(share := share_of(region, self.regions) * 2 ** len(part.mirrors))
        if region not in self.unfinished:
            if region in self.regions and (mirrors := mirrors_of(family, region, price)):
                return [_Part(functools.reduce(lambda half, d: half.halves(d)[1], mirrors, region), mirrors)]
            self.unfinished[region] = PatchFit(family, self.surroundings, region, self.tol, share)
        try:
            patch, checks = self.unfinished[region].run(price, price.forecast)
        except NotSymmetric:
            self.unfinished[region] = PatchFit(family, self.surroundings, region, self.tol, share, mirrors=False)
            return [part]
        except TooLarge as cut:
            del self.unfinished[region]
            # A table's residual shrinks with the range of k0.
            across = cut.dimension if cut.dimension < len(region.low) else 0
            if region.half[across] > _SMALLEST * region.units[across]:
                return [_Part(half, part.mirrors) for half in region.halves(across)]
            self.unfitted += part.regions
            self.trouble = _SINGULAR
            price.finish()
            return []
        patches = [self._within_memory(patch)]
        for across in part.mirrors:
            patches += filter(None, [image_of(family, self._within_memory(each), across, price) for each in patches])
        work = self.unfinished.pop(region)
        self.done += [(patch, checks if patch.region == region else NO_CHECKS) for patch in patches]
        if not work.is_smooth:
            self.trouble = _JUMPS
        elif not patch.verified:
            self.trouble = _LASING if any(m.has_gain for m in family.solver.stack.materials) else _ROUNDING
        left = [_Part(image) for image in part.regions if all(image != patch.region for patch in patches)]
        price.begin(share * (1 - len(left) / len(part.regions)))
        price.finish()
        return left

    def _within_memory(self, patch: Patch) -> Patch:
        kept = sum(each.whole.coefficients.nbytes for each in (patch, *(p for p, _ in self.done)) if each.whole)
        return patch if kept <= _FIRST_LEVEL_BYTES or self.family.names else replace(patch, whole=None)

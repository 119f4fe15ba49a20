"""The local search: a trust region around a surrogate of the residuals."""

import math

import numpy as np

from calibrant.methods.optimise._search.cube import Mask
from calibrant.methods.optimise._search.neighbourhood import PROBE, Neighbourhood
from calibrant.methods.optimise._search.proposal import Proposal, propose
from calibrant.methods.optimise._search.surrogate import Surrogate, doubtful
from calibrant.methods.optimise._search.terrain import Site, Terrain
from calibrant.series import Array

CAUTIOUS = 0.06  # the first radius from a start that is worth trusting
_FINELY = 1e-12
_KNOWN, _UNKNOWN = 1.5, 100.0  # the doubt in a slope, in the units of `Surrogate`
_TRIES = 3
_LEEWAY = 30.0
_FINE = 0.5
_WIDENING = 1e6
_GOOD, _POOR, _SLOW = 0.7, 0.1, 0.01
_OTHER_RADII = (0.4, 2.5, 0.15, 6.0)


class Descent:
    """Steps downhill from a site; Conn, Scheinberg and Vicente (2009), chapter 10.

    Every run refines the surrogate, so slopes are measured afresh only when steps stop paying,
    and only along the coordinates that recent runs have left in doubt.

    `width` is the number of runs to make at once. The coordinates in `held` keep their values.
    With `relative`, steps are in proportion to the values of the start, if the bounds are wider.
    """

    def __init__(
        self,
        terrain: Terrain,
        start: Site,
        radius: float,
        width: int = 1,
        *,
        relative: bool = False,
        held: Mask | None = None,
        own_steps: bool = True,
    ) -> None:
        cube = terrain.cube
        free = ~cube.choice & (cube.low < cube.high)
        self.near = Neighbourhood(terrain, start, free if held is None else free & ~held, own_steps)
        if relative:
            self.near.trust_magnitudes()
        self.ended = False
        self._terrain, self._width = terrain, width
        self._failures: list[Array] = []
        self._radius = self._reach = radius  # how far a step may go, and how far the last went
        self._misses, self._checked = _TRIES, False
        self._promise = math.inf
        self._paid = 1e-3  # the length of the last step that gained much

    @property
    def site(self) -> Site:
        """The best so far."""
        return self.near.centre

    @property
    def best(self) -> Site:
        """As `site`, but it may be a probe."""
        return min([self.site, *self.near.sites.values()], key=lambda site: site.loss)

    def gain(self, windows: float) -> float:
        """What the last runs have gained; a window is about what one set of slopes lasts for."""
        losses, count = self.near.losses, int(self.near.free.sum())
        runs = int(windows * max(count + 2, 1.5 * self._width))
        return losses[-runs - 1] - losses[-1] if len(losses) > runs + count else math.inf

    def crawls(self, windows: float, share: float) -> bool:
        """Whether the last runs gained under this share of the loss, and not by overreaching."""
        little = share * self._terrain.size(self.site.loss)
        cornered = self._radius < self._paid / 200
        return self.gain(windows) < little and (self._promise < 100 * little or cornered)

    def finish(self, tolerance: float = _FINELY, windows: float = 4) -> None:
        """Advance to the end."""
        while not self.ended and not self.crawls(windows, 10 * tolerance):
            self.advance(tolerance)
            if self.crawls(3 * windows, 1e-5) or self.crawls(8 * windows, 1e-3):
                break

    def is_at_minimum(self) -> bool:
        """Whether the surrogate sees no gain even from a longer step than it was allowed."""
        terrain = self._terrain
        if not self.near.free.any() or terrain.is_exact(self.site):
            return True
        gain = propose(self.near, self.near.surrogate(self._reach), 0.01, []).gain
        # In a bare number, a kink cannot be told from rounding.
        excuse = 0.0 if terrain.bare else 3 * terrain.noise.loss
        return gain < max(1e-5 * terrain.size(self.site.loss), excuse)

    def reopen(self, radius: float) -> None:
        """Go on after the end, as when more is known about the noise."""
        self._radius = self._reach = radius
        self._misses, self.ended = _TRIES, False
        del self.near.losses[:-1]

    def advance(self, tolerance: float) -> None:
        """Take one step, or end if none would gain this share of the loss."""
        near, terrain = self.near, self._terrain
        near.free &= ~terrain.cube.discrete | (
            self._reach * near.scale > 0.1 * terrain.cube.grain(self.site.point)
        )
        if not near.free.any() or terrain.is_exact(self.site) or self._radius < 1e-12:
            self.ended = True
            return
        model, fresh = self._surrogate()
        proposal = propose(near, model, self._radius, self._failures)
        worthwhile = max(tolerance * terrain.size(self.site.loss), terrain.noise.loss / 30)
        # In a narrow, curved valley a long step may gain nothing where a short one does.
        for radius in self._radius / np.array([10, 100]) if fresh else ():
            if proposal.gain <= worthwhile and proposal.length == 0:
                shorter = propose(near, model, radius, self._failures)
                if shorter.gain > worthwhile:
                    proposal, self._radius = shorter, radius
        self._promise = proposal.gain
        if proposal.gain > worthwhile:
            self._try(proposal, model, fresh)
        elif proposal.blocked:
            self._radius = self._reach = self._radius / 3
        else:
            self._settle(proposal, model, fresh, tolerance)

    def _surrogate(self) -> tuple[Surrogate, bool]:
        """The surrogate, and whether all its slopes are known."""
        near, due = self.near, self._misses >= _TRIES
        model = near.surrogate(self._reach)
        if needed := doubtful(model.doubt, _KNOWN if due else _UNKNOWN):
            near.probe(np.flatnonzero(near.free)[needed].tolist())
            near.rescale(near.surrogate(self._reach))
            model = near.surrogate(self._reach)
        elif self._width > 1:
            near.rescale(model)
        fresh = due or bool(model.doubt.diagonal().max() <= _KNOWN**2)
        self._misses *= not fresh
        return model, fresh

    def _try(self, proposal: Proposal, model: Surrogate, fresh: bool) -> None:
        near, before = self.near, self.site
        proposals, probes = self._batch(proposal, model)
        sites = near.visit([each.unit for each in proposals] + probes)[: len(proposals)]
        if not any(site.ok for site in sites):
            proposals, sites = [proposal], [self._after_failure(proposal)]
        site, chosen = min(zip(sites, proposals, strict=True), key=lambda pair: pair[0].loss)
        gain = before.loss - site.loss
        if gain > 0:
            near.move(site)
        if not site.ok:
            self._radius *= 0.8
            return
        if gain > _GOOD * chosen.gain:
            self._radius = min(max(self._radius, 2 * chosen.length), 1.0)
        elif gain < _POOR * chosen.gain and fresh:
            self._radius = min(each.length for each in proposals) / 2
        elif chosen is not proposal:
            self._radius = chosen.length
        self._radius = min(self._radius, _LEEWAY * chosen.length)
        # The bias of a wide difference would swamp a small gain.
        promise = math.sqrt(chosen.gain / self._terrain.size(before.loss))
        near.share = min(PROBE, max(_FINE * promise, PROBE / 50))
        slow = gain < max(_POOR * chosen.gain, _SLOW * self._terrain.size(before.loss))
        self._paid = self._paid if slow else chosen.length
        self._misses = self._misses + 1 if slow else 0
        self._reach = max(min(chosen.length, self._radius), self._reach / 10)

    def _batch(self, proposal: Proposal, model: Surrogate) -> tuple[list[Proposal], list[Array]]:
        """Work for the other workers: steps of other lengths, and slopes where the first lands."""
        near, spare = self.near, self._width - 1
        coordinates = np.flatnonzero(near.free).tolist()
        probes = []
        if spare >= len(coordinates):
            probes = near.probes(proposal.unit, coordinates)
        proposals = [proposal]
        at_edge = proposal.length > 0.7 * self._radius
        for factor in [each for each in _OTHER_RADII if at_edge or each < 1][: spare - len(probes)]:
            other = propose(near, model, factor * proposal.length, self._failures)
            if other.gain > 0 and abs(other.length / proposal.length - 1) > 0.1:
                proposals.append(other)
        return proposals, probes

    def _after_failure(self, proposal: Proposal) -> Site:
        """One failure may be chance. A second, close by, marks a region to keep out of."""
        nearer = self.site.unit + 0.9 * (proposal.unit - self.site.unit)
        [site] = self.near.visit([nearer])
        if not site.ok:
            self._failures = [*self._failures[-4 * nearer.size :], nearer]
        return site

    def _settle(self, proposal: Proposal, model: Surrogate, fresh: bool, tolerance: float) -> None:
        """The surrogate promises too little. Believe it once its slopes are fine enough."""
        fine = max(0.1 * math.sqrt(tolerance), 1e-7) / self.near.share
        if not fresh or self._reach > fine:
            self._reach = min(self._reach, max(min(proposal.length, self._reach / 3), fine))
            self._misses = _TRIES
        elif self._checked:
            self.ended = True
        else:
            self._checked = True
            self.ended = not self._second_look(model, tolerance)

    def _second_look(self, model: Surrogate, tolerance: float) -> bool:
        """Drop each assumption that could have ended the search early; False if there was none."""
        near = self.near
        stepped = np.flatnonzero(near.free & (near.steps() > 0)).tolist()
        for side in (1.0, -1.0) if stepped else ():  # central differences, for a last few digits
            near.probe(stepped, side)
        doubted = bool(stepped or self._failures)
        if (near.extent < 1).any():
            widening = np.minimum(1 / near.extent, _WIDENING)
            scale, near.scale = near.scale, near.scale * widening
            wide = propose(near, model, 0.5, [])
            if wide.gain > max(1e3 * tolerance, 1e-3) * self._terrain.size(self.site.loss):
                near.extent *= widening
                doubted = True
            else:
                near.scale = scale
        if doubted:
            self._failures, self._radius = [], max(self._radius, 0.05)
        return doubted

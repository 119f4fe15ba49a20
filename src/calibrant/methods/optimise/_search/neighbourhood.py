"""The runs around the best point of a local search, and the surrogate that they give."""

import numpy as np

from calibrant.methods.optimise._search.cube import Mask
from calibrant.methods.optimise._search.surrogate import Surrogate
from calibrant.methods.optimise._search.terrain import Site, Terrain
from calibrant.methods.optimise._search.walls import restored
from calibrant.series import Array

PROBE = 0.05  # of a step's length: so large a difference survives rounded output
_WIDEST_PROBE = 0.1
_ABOVE_NOISE = 20.0
_FAR = 30.0
_DIGITS = 1e-8
_POWER = 0.65
_BARE_KEEP = 100
_MAGNITUDES = 4.0
_OUTPUTS = 100.0
_RELATIVE_POWER = 0.35


class Neighbourhood:
    """Keeps the runs of one local search, and chooses those that measure slopes.

    Lengths are measured against `scale`, which is short for parameters with a strong effect.
    A surrogate sees only the `free` coordinates, each divided by its `spans`.
    """

    def __init__(self, terrain: Terrain, centre: Site, free: Mask, own_steps: bool) -> None:
        self.terrain, self.centre, self.free = terrain, centre, free
        self.sites: dict[bytes, Site] = {centre.point.tobytes(): centre}
        self.losses = [centre.loss]  # the least so far, run by run
        self.extent = np.ones(free.size)
        self.scale, self.spans = np.ones(free.size), np.ones(free.size)
        self.strength = np.zeros(free.size)
        self.share, self.relative = PROBE, False
        self._own_steps = own_steps
        self._least = np.zeros(free.size)
        self._idle = np.zeros(free.size, dtype=bool)
        self._hessian = np.zeros((free.size, free.size))

    def trust_magnitudes(self) -> None:
        """Take the centre's values as a guide to the scales, where the bounds are far wider."""
        cube = self.terrain.cube
        self.extent = np.minimum(1.0, _MAGNITUDES * cube.magnitude(self.centre.point))
        self.scale, self.relative = self.extent.copy(), True

    def visit(self, units: list[Array]) -> list[Site]:
        """Run these places, and remember them."""
        sites = self.terrain.visit(units, self.centre)
        for site in sites:
            self.losses.append(min(self.losses[-1], site.loss))
            if site.ok:
                self.sites[site.point.tobytes()] = site
        for key in list(self.sites)[: -2 * self._capacity - len(sites)]:
            del self.sites[key]
        return sites

    def move(self, site: Site) -> None:
        """Make a site the centre."""
        self.sites[self.centre.point.tobytes()], self.centre = self.centre, site
        grown = _MAGNITUDES * self.terrain.cube.magnitude(site.point)
        self.extent = np.clip(grown, self.extent, 1.0)

    def steps(self) -> Array:
        """The `step` of each parameter that has one, if they are to be used."""
        return self.terrain.cube.step(self.centre.point) * self._own_steps

    def surrogate(self, reach: float) -> Surrogate:
        """Fitted to the nearest runs, for steps of about this length."""
        centre, free, cube = self.centre, self.free, self.terrain.cube
        least = np.maximum(self._least_probes(), self.steps())
        self.spans = np.maximum(reach * self.scale, least / np.where(cube.discrete, 0.5, 3 * PROBE))
        sites = list(self.sites.values())
        offsets = (np.array([site.unit for site in sites]) - centre.unit) / self.spans
        distances = np.linalg.norm(offsets, axis=1)
        usable = (distances > 1e-6) & (distances < _FAR) & ~offsets[:, ~free].any(axis=1)
        nearest = [i for i in np.argsort(distances, kind="stable") if usable[i]][: self._capacity]
        changes = np.array([sites[i].residuals for i in nearest]).reshape(-1, centre.residuals.size)
        spans = np.outer(self.spans[free], self.spans[free])
        model = Surrogate(
            centre.residuals,
            offsets[nearest][:, free],
            changes - centre.residuals,
            float((self._noise_probes() / self.spans)[free].min()) / 2,
            self._hessian[free][:, free] * spans if self.terrain.bare else None,
        )
        if self.terrain.bare:
            self._hessian[np.ix_(free, free)] = (
                model.curvature(np.zeros(len(spans)), np.ones(1)) / spans
            )
        return model

    def rescale(self, model: Surrogate) -> None:
        """Go halfway from the bounds' scaling to that of Marquardt (1963)."""
        free, origin = self.free, np.zeros(self.free.sum())
        if self.terrain.bare:
            bends = np.abs(self._hessian.diagonal())
            self.strength[free] = np.abs(model.jacobian(origin)[0]) / self.spans[free]
            effects = np.sqrt(bends[free]) * self.extent[free]
        else:
            self.strength[free] = np.linalg.norm(model.jacobian(origin), axis=0) / self.spans[free]
            effects = (self.strength * self.extent)[free]
        felt = effects[effects > 1e-8 * effects.max()]
        excess = np.maximum(effects / np.median(felt), 1.0) if felt.size else np.ones(effects.size)
        self.scale[free] = self.extent[free] * np.minimum(
            excess ** -(_RELATIVE_POWER if self.relative else _POWER), 100 / excess
        ).clip(1e-40)
        if self.terrain.signal and not self.terrain.bare:
            # Nor is a move within reach that would change the output many times over.
            output = _OUTPUTS * max(self.terrain.signal, self._level)
            self.scale = np.minimum(self.scale, output / (self.strength + 1e-100)).clip(1e-40)

    def weak(self) -> Mask:
        """The parameters that have next to no effect here."""
        effects = self.strength * self.extent
        return self.free & (effects < 1e-2 * self._level)

    def probes(self, unit: Array, coordinates: list[int], side: float = 1.0) -> list[Array]:
        """A place beside `unit` along each coordinate; `side` -1 gives the other side."""
        cube, steps, least = self.terrain.cube, self.steps(), self._least_probes()
        lengths = np.where(steps > 0, steps, np.maximum(self.share * self.spans, least))
        lengths = np.maximum(abs(side) * lengths, cube.grain(self.centre.point))
        places, moves = [], np.copysign(lengths, side * cube.inward(unit))
        for i in coordinates:
            move = np.zeros(unit.size)
            move[i] = moves[i]
            if not cube.low[i] <= unit[i] + move[i] <= cube.high[i]:
                move *= -1 if cube.discrete[i] or steps[i] else -0.7
            places.append(self._allowed(unit, move))
        return places

    def probe(self, coordinates: list[int], side: float = 1.0) -> None:
        """Measure the slopes at the centre. Where a run fails, try elsewhere."""
        unchanged: list[int] = []
        for turn in (side, -side, 0.5 * side):
            if coordinates:
                sites = self.visit(self.probes(self.centre.unit, coordinates, turn))
                pairs = list(zip(coordinates, sites, strict=True))
                unchanged += [i for i, site in pairs if self._is_unchanged(site)]
                coordinates = [i for i, site in pairs if not site.ok]
        steps = self.steps()
        self._widen([i for i in unchanged if not self._idle[i] and not steps[i]])

    def _widen(self, coordinates: list[int]) -> None:
        """A probe that changed nothing was lost in rounding, or its parameter has no effect."""
        before = self._least.copy()
        while coordinates:
            tried = np.maximum(self.share * self.spans, self._least)[coordinates]
            for i in np.array(coordinates)[tried >= _WIDEST_PROBE]:
                self._idle[i], self._least[i] = True, before[i]
            self._least[coordinates] = np.where(
                self._idle[coordinates], before[coordinates], np.minimum(10 * tried, _WIDEST_PROBE)
            )
            coordinates = [i for i in coordinates if not self._idle[i]]
            sites = self.visit(self.probes(self.centre.unit, coordinates)) if coordinates else []
            coordinates = [
                i for i, site in zip(coordinates, sites, strict=True) if self._is_unchanged(site)
            ]

    def _is_unchanged(self, site: Site) -> bool:
        return site.ok and np.array_equal(site.residuals, self.centre.residuals)

    def _allowed(self, unit: Array, move: Array) -> Array:
        cube = self.terrain.cube
        ahead, behind = (
            np.clip(place, cube.low, cube.high) for place in (unit + move, unit - move)
        )
        if not self.terrain.problem.constraints or self.terrain.allows(ahead):
            return ahead
        if self.terrain.allows(behind) and (behind != unit).any():
            return behind
        slid = restored(self.terrain, ahead, self.spans * (self.free & ~cube.discrete), 0.5)
        return ahead if slid is None else slid

    def _noise_probes(self) -> Array:
        """The probes whose effect stands well above the noise."""
        noise = _ABOVE_NOISE * self.terrain.noise.residuals
        if self.terrain.bare:  # its slope vanishes at the optimum, but not its curvature
            lengths = np.sqrt(noise / (np.abs(self._hessian.diagonal()) + 1e-100))
        else:
            lengths = noise / (self.strength + 1e-100)
        capped: Array = np.minimum(lengths, 0.3 * _WIDEST_PROBE * self.extent)
        return capped

    def _least_probes(self) -> Array:
        grain = self.terrain.cube.grain(self.centre.point)
        arithmetic = _DIGITS * np.minimum(self.scale, np.abs(self.centre.unit) + 1e-3 * self.scale)
        least: Array = np.max([self._least, grain, arithmetic, self._noise_probes()], axis=0)
        return least

    @property
    def _level(self) -> float:
        """The size of the residuals. A bare number has no slope at its optimum, and so no level."""
        return 0.0 if self.terrain.bare else float(np.linalg.norm(self.centre.residuals))

    @property
    def _capacity(self) -> int:
        """How many runs a surrogate is fitted to. A bare number needs more, for its curvature."""
        count = int(self.free.sum())
        usual = min(3 * count + 3, 2 * count + 20)
        return max(usual, min(count * (count + 3) // 2, _BARE_KEEP)) if self.terrain.bare else usual

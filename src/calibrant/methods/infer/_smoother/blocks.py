"""Steps by a measured Jacobian, for a fit of far more independent parameters than members.

A step within the ensemble's span is then mostly sampling noise. It fits a linear model all the
same, but it is so long that a nonlinear one does not follow it.
"""

from collections.abc import Sequence

import numpy as np

from calibrant.methods.infer._smoother.ensemble import Ensemble
from calibrant.methods.infer._smoother.observations import Observations
from calibrant.numerics.block_jacobian import BlockJacobian
from calibrant.numerics.ensemble_update import OutputSpectrum, relaxed
from calibrant.problem.groups import groups_of
from calibrant.problem.problem import Problem
from calibrant.series import Array, Rows

# Heuristics.
_MIN_DIMENSIONS = 20  # independent ones a member, for the ensemble's step to be mostly noise
_DIFFERENCE = 0.1  # the finite-difference step, in prior standard deviations
_MAX_SHORTFALL = 2.0  # of the phi that the blocks predict, over that which the ensemble predicts


def is_undersampled(members: Array) -> bool:
    """Whether the prior that these were drawn from has far more dimensions than they can span.

    For N draws in n effective dimensions, the nonzero eigenvalues of their Gram matrix have a
    squared coefficient of variation of about N / n (Marchenko and Pastur).
    """
    anomalies = members - members.mean(axis=0)
    sd = anomalies.std(axis=0)
    anomalies /= np.where(sd, sd, 1)
    eigenvalues = np.linalg.eigvalsh(anomalies @ anomalies.T)[1:]
    is_flat = _MIN_DIMENSIONS * eigenvalues.var() < eigenvalues.mean() ** 2
    return bool(is_flat and members.shape[1] > _MIN_DIMENSIONS * len(members))


class BlockSteps:
    """Levenberg-Marquardt steps for all members, on a `BlockJacobian` at the most central one."""

    def __init__(
        self, problem: Problem, ensemble: Ensemble, observations: Observations, prior_sd: Array
    ) -> None:
        self._ensemble, self._observations, self._sd = ensemble, observations, prior_sd
        groups = groups_of(problem).values()
        grouped = np.concatenate([np.empty(0, dtype=int), *groups])
        others = np.setdiff1d(np.arange(problem.dimension), grouped)
        self._groups = [*others[:, None], *groups]
        members = ensemble.coordinates[ensemble.alive]
        self._middle = members.mean(axis=0)
        self._jacobian = self._measure()

    def remeasure(self) -> None:
        """Spend another ensemble's runs on the Jacobian. If they fail, the last one stays."""
        if (jacobian := self._measure()).blocks:
            self._jacobian = jacobian

    def can_fit(self, alpha: float, plausible_phi: float) -> bool:
        """Whether the blocks would fit a linear model well, or nearly as well as the ensemble."""
        if not self._jacobian.rows.any():
            return False
        residuals = self._ensemble.residuals[self._ensemble.alive]
        outputs, innovations, sides = self._observations.for_update(residuals, None)
        by_blocks, by_members = (
            np.square(each.remaining(relaxed(innovations, sides, each, alpha), alpha)).sum(axis=1)
            for each in (self._spectrum(outputs), OutputSpectrum.of(outputs))
        )
        return bool(by_blocks.mean() <= max(_MAX_SHORTFALL * by_members.mean(), plausible_phi))

    def steps(self, rows: Rows, alpha: float) -> Array:
        """The change in each of these members."""
        residuals = self._ensemble.residuals[rows]
        outputs, innovations, sides = self._observations.for_update(residuals, None)
        spectrum = self._spectrum(outputs)
        steps = relaxed(innovations, sides, spectrum, alpha) @ spectrum.weights(alpha).T
        return self._jacobian.expand(steps, self._sd.size) * self._sd

    def _spectrum(self, outputs: Array) -> OutputSpectrum:
        """That of the Jacobian, without the `outputs` that the update leaves out."""
        rows = self._jacobian.rows * outputs.any(axis=0)
        return OutputSpectrum(*np.linalg.svd(rows, full_matrices=False))

    def _measure(self) -> BlockJacobian:
        ensemble, scaled = self._ensemble, self._observations.scaled
        alive = np.flatnonzero(ensemble.alive)
        members = ensemble.coordinates[alive]
        distances = np.square((members - members.mean(axis=0)) / np.where(self._sd, self._sd, 1))
        centre = alive[distances.sum(axis=1).argmin()]
        origin, residuals = ensemble.coordinates[centre], ensemble.residuals[centre]

        def differences(blocks: Sequence[Rows], sign: int) -> list[Array | None]:
            points, lengths = np.tile(origin, (len(blocks), 1)), []
            for point, block in zip(points, blocks, strict=True):
                is_high = (origin - self._middle)[block].sum() > 0  # so step away from a bound
                lengths.append(sign * (-_DIFFERENCE if is_high else _DIFFERENCE))
                point[block] += lengths[-1] * self._sd[block]
            runs = ensemble.run(ensemble.transform.clip(points))
            return [
                None if run.residuals is None else scaled((run.residuals - residuals)[None])[0] / h
                for run, h in zip(runs, lengths, strict=True)
            ]

        def derivatives(blocks: Sequence[Rows]) -> list[Array | None]:
            found = differences(blocks, 1)
            failed = [block for block, each in zip(blocks, found, strict=True) if each is None]
            backwards = iter(differences(failed, -1) if failed else ())
            return [next(backwards) if each is None else each for each in found]

        return BlockJacobian.measure(derivatives, self._groups, len(ensemble.names))

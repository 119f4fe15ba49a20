"""The local minima that have been found, and the multistart's stopping rule."""

from calibrant.methods.optimise._multistart import constants as const
from calibrant.methods.optimise._objective.objective import EvaluatedPoint, ScaledObjective


class LocalMinima:
    """A stopping rule after Boender and Rinnooy Kan (1987), and the `incumbent`: the best minimum.

    If independent starts all reach one loss, a few make a second minimum unlikely. Each that ends
    higher shows that the loss is multimodal, and calls for more.
    """

    def __init__(self, objective: ScaledObjective) -> None:
        self._objective = objective
        self._independent: list[float] = []  # the final loss from each independent start
        self.incumbent: EvaluatedPoint | None = None
        self.since_improvement = 0  # searches since the best loss fell by more than `tolerance`

    @property
    def tolerance(self) -> float:
        """Losses this close to the incumbent's count as the same."""
        assert self.incumbent is not None
        scale = self._objective.loss_scale(self.incumbent.loss)
        noise = const.SAME_LOSS_NOISE * self._objective.noise.loss
        return min(max(const.SAME_LOSS * scale, noise), const.MAX_SAME_LOSS * scale)

    @property
    def hits(self) -> int:
        """How many independent starts reached the best loss."""
        level = self.incumbent.loss + self.tolerance if self.incumbent else 0.0
        return sum(loss <= level for loss in self._independent)

    @property
    def misses(self) -> int:
        """How many did not."""
        return len(self._independent) - self.hits

    def add(self, minimum: EvaluatedPoint, *, independent: bool) -> bool:
        """Record where a search ended, and say whether it is clearly better than the incumbent."""
        if independent:
            self._independent.append(minimum.loss)
        improves = self.incumbent is None or minimum.loss < self.incumbent.loss - self.tolerance
        self.since_improvement = 0 if improves else self.since_improvement + 1
        if self.incumbent is None or minimum.loss < self.incumbent.loss:
            self.incumbent = minimum
        return improves

    def replace(self, minimum: EvaluatedPoint, polished: EvaluatedPoint) -> None:
        """Record a polished minimum. The starts that reached it before still count as hits."""
        assert self.incumbent is not None
        if polished.loss < self.incumbent.loss:
            level = minimum.loss + self.tolerance
            self._independent = [polished.loss if x <= level else x for x in self._independent]
            self.incumbent = polished

    def stop_reason(self) -> str:
        """Why more searches are unlikely to help; empty if they may."""
        hits, starts, since = self.hits, len(self._independent), self.since_improvement
        needed = const.MIN_STARTS + const.STARTS_PER_MISS * self.misses
        if hits >= const.MIN_HITS and (starts >= needed or since >= const.PATIENCE):
            share = f"all {starts}" if hits == starts else f"{hits} of {starts}"
            return f"{share} starts ended at the same best fit"
        if since >= const.PATIENCE_WITHOUT_HITS:
            return f"the last {since} searches found no better fit, though there are many minima"
        return ""

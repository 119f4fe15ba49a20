"""Where the searches have ended, and whether that is evidence enough to stop."""

from calibrant.methods.optimise._search.terrain import Site, Terrain

_SAME = 2e-4
_AGREEING = 7
_PER_MISS = 2
_MOST = 32
_MOST_IF_RARE = 80


class Endings:
    """Counts the searches that have found the best loss, and those that ended higher.

    If starts from anywhere all end at one loss, a few are enough: by the estimate of Boender and
    Rinnooy Kan (1987), about seven make a second one unlikely. Each start that ends elsewhere shows
    that the surface can mislead, and calls for more.
    """

    def __init__(self, terrain: Terrain) -> None:
        self._terrain = terrain
        self._independent: list[float] = []
        self.leader: Site | None = None
        self.since = 0  # searches since the best loss last fell by more than `margin`

    @property
    def margin(self) -> float:
        """Losses this close to the best count as the same."""
        assert self.leader is not None
        size = self._terrain.size(self.leader.loss)
        return min(max(_SAME * size, 12 * self._terrain.noise.loss), 0.05 * size)

    @property
    def starts(self) -> int:
        """How many searches owed nothing to earlier ones."""
        return len(self._independent)

    @property
    def hits(self) -> int:
        """How many of those found the best loss."""
        level = self.leader.loss + self.margin if self.leader else 0.0
        return sum(loss <= level for loss in self._independent)

    @property
    def misses(self) -> int:
        """How many did not."""
        return self.starts - self.hits

    def add(self, site: Site, *, independent: bool) -> bool:
        """Note an ending, and say whether it is clearly better than all before it."""
        self.since += 1
        if independent:
            self._independent.append(site.loss)
        better = self.leader is None or site.loss < self.leader.loss - self.margin
        if better:
            self.since = 0
        if self.leader is None or site.loss < self.leader.loss:
            self.leader = site
        return better

    def refine(self, ending: Site, site: Site) -> None:
        """An ending, polished. Searches that ended where it did have still found the best."""
        assert self.leader is not None
        if site.loss < self.leader.loss:
            level = ending.loss + self.margin
            self._independent = [site.loss if x <= level else x for x in self._independent]
            self.leader = site

    def verdict(self) -> str:
        """Why more searches are unlikely to help; empty if they may."""
        hits, starts = self.hits, self.starts
        if hits >= 3 and (starts >= _AGREEING + _PER_MISS * self.misses or self.since >= _MOST):
            share = f"all {starts}" if hits == starts else f"{hits} of {starts}"
            return f"{share} starts ended at the same best fit"
        if self.since >= _MOST_IF_RARE:
            return (
                f"the last {self.since} searches found no better fit, though there are many minima"
            )
        return ""

"""The automaton's cells: how regions are put on them and read back, and which adjoin."""

from functools import cached_property

import numpy as np
from scipy import sparse

from bayesepi.arrays import Array
from bayesepi.counts.maps.region_map import RegionMap, lattice_shares
from bayesepi.solvers.schedule import Routes


class Cells:
    """The inhabited squares of a lattice, or else the regions themselves.

    Attributes
    ----------
    on, back
        Over (region, cell). A region is spread over its cells by its shares, and a cell is divided
        among its regions by their people in it. Neither makes or loses anyone.
    """

    def __init__(self, regions: RegionMap, populations: Array) -> None:
        self.map, self.populations = regions, populations
        if regions.on_lattice:
            self.squares, self.on = lattice_shares(regions)
            number = {square: cell for cell, square in enumerate(map(tuple, self.squares.tolist()))}
            beside = [
                [
                    number[own]
                    for own in ((r - 1, c), (r + 1, c), (r, c - 1), (r, c + 1))
                    if own in number
                ]
                for r, c in number
            ]
        else:
            self.on = sparse.eye_array(len(regions.places), format="csr")
            beside = [list(place.neighbours) for place in regions.places]
        self.people: Array = populations @ self.on
        self.back = sparse.csr_array(self.on * populations[:, None] / self.people)
        self.degrees = np.array([len(own) for own in beside])
        self.origins = np.repeat(np.arange(self.degrees.size), self.degrees)
        self.destinations = np.array([cell for own in beside for cell in own], dtype=int)

    @cached_property
    def even_routes(self) -> Routes:
        """The mean field: a cell's movers split evenly over its neighbours."""
        return Routes(self.origins, self.destinations, 1 / self.degrees[self.origins])

    def random_routes(self, days: int, rng: np.random.Generator) -> Routes:
        """Each day, all of a cell's movers go to one of its neighbours."""
        leaving = self.degrees[self.degrees > 0]
        chosen = (
            np.cumsum(leaving) - leaving + (rng.random((days, leaving.size)) * leaving).astype(int)
        )
        shares = np.zeros((days, self.origins.size))
        np.put_along_axis(shares, chosen, 1.0, axis=1)
        return Routes(self.origins, self.destinations, shares)

    @property
    def islands(self) -> list[str]:
        """The regions that nobody can enter or leave."""
        linked = self.on @ self.degrees > 0
        return [name for name, own in zip(self.map.regions, linked, strict=True) if not own]

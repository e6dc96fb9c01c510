"""The exact route for units that share places, whose cost is cubic in the places alone."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from georddjax._support.compiler import program
from georddjax._support.inputs import to_host
from georddjax.geometry.places import place_numbers
from georddjax.gp.model import BorderModel
from georddjax.gp.units import Places, Units
from georddjax.gp.validation import Residuals, within_places
from georddjax.splits import PlaceboSplits, halve
from georddjax.workflows.analyze.routes.exact import Route


def by_place(units: Units) -> Places:
    """Each place's weighted mean, followed by the contrasts within places. Nothing is lost.

    The surface drops out of a contrast, which is independent of the means. Any rotation of the
    contrasts will do, and one puts all their covariates and outcomes into a few rows.
    """
    place, w = place_numbers(units.coords), units.weights
    given = {k: x for k in ("y", "covariates", "clusters") if (x := getattr(units, k)) is not None}
    columns, totals = np.column_stack([*given.values()]), np.bincount(place, w)
    means = sparse.csr_array((w / totals[place], (place, np.arange(len(w))))) @ columns
    count = len(w) - len(totals)
    _, sizes, directions = np.linalg.svd(
        np.linalg.qr(np.sqrt(w)[:, None] * (columns - means[place]), "r"), full_matrices=False
    )
    # This weight keeps the determinant of the noise, and so the likelihood's constant.
    weight = np.exp((np.log(w).sum() - np.log(totals).sum()) / max(count, 1))
    contrasts = (sizes[:, None] * directions)[:count] / np.sqrt(weight)
    stands_for = np.ones(len(contrasts))
    stands_for[-1:] += count - len(contrasts)

    widths = np.cumsum([1 if x.ndim == 1 else x.shape[1] for x in given.values()])
    fields = dict(zip(given, np.split(np.vstack([means, contrasts]), widths[:-1], 1), strict=True))
    located = units.coords[np.unique(place, return_index=True)[1]]
    return Places(
        **fields | {"y": fields["y"][:, 0]},
        coords=np.pad(located, ((0, len(contrasts)), (0, 0))),
        weights=np.concatenate([totals, np.full(len(contrasts), weight)]),
        contrasts=np.concatenate([np.zeros(len(totals)), stands_for]),
    )


class MergedRoute(Route):
    """Units at one place are one unit with their summed weight."""

    def describe(self) -> str:
        return "Method: exact, with the units at each place merged."

    def prepared(self, regions: Sequence[Units]) -> Sequence[Units]:
        return list(map(by_place, regions))

    def plan_placebos(
        self, sides: Sequence[Units], side: int, swept: Units, angles: np.ndarray, count: int
    ) -> PlaceboSplits:
        """The lines halve the units, and not the places."""
        coords = sides[side].coords
        angles, treated, sentinels = halve(coords, angles, count, None)
        first = np.unique(place_numbers(coords), return_index=True)[1]
        rest = np.arange(len(swept.y) - len(first)) % 2 == 1
        either = np.broadcast_to(rest, (len(angles), len(rest)))  # these rows have no location
        return PlaceboSplits(angles, np.hstack([treated[:, first], either]), sentinels)

    def residuals(self, model: BorderModel, sides: Sequence[Units]) -> Residuals:
        return _by_row(model, sides, self.for_likelihood(sides), None)[0]

    def influence(
        self, model: BorderModel, sides: Sequence[Units], kriged: Sequence[Units], on: np.ndarray
    ) -> np.ndarray:
        residuals, weights = _by_row(model, sides, kriged, on[:, None])
        return weights * residuals.residual


def _by_row(
    model: BorderModel, sides: Sequence[Units], places: Sequence[Units], on: np.ndarray | None
) -> tuple:
    starts = (0, len(places[0].y))
    index = [start + place_numbers(u.coords) for start, u in zip(starts, sides, strict=True)]
    return to_host(program(within_places)(model, sides, places, np.concatenate(index), on))

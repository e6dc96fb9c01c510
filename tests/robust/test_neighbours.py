"""More than 512 places: cells, tiles and nearest neighbours, against the exact route."""

import jax
import numpy as np
import pytest
from scipy.spatial import KDTree

import georddjax as gx
from georddjax._support import padding
from georddjax.robust import layout, noise, surface, terms
from georddjax.robust.arguments import Inversion, checked_sides
from georddjax.robust.estimate import late_of
from georddjax.robust.large import cells
from georddjax.robust.model import RobustModel
from georddjax.robust.posterior import influence
from tests.studies import maps, no_jump
from tests.support.cases import assert_close, assert_gradient

N = 900
RNG = np.random.default_rng(0)
CASE = maps.strip(12, maps.fading, RNG, N)
IDS = {
    "few": KDTree(CASE.coords[:20]).query(CASE.coords)[1],
    "villages": KDTree(CASE.coords[:300]).query(CASE.coords)[1],
    "scattered": RNG.integers(0, 150, N) + 150 * (CASE.signed > 0),
}
SHOCKS = RNG.normal(0, 0.5, 300)


def arguments(case=CASE, ids=None):
    *sides, distances = no_jump.sides(case, case.y + (0 if ids is None else SHOCKS[ids]))
    if ids is not None:
        pairs = zip(sides, no_jump.padded(case, ids), strict=True)
        sides = [units.replace(clusters=own) for units, own in pairs]
    return *sides, distances


@pytest.fixture
def exactly(monkeypatch):
    """A step by the exact route, with a number of rows that no other test pads to."""

    def run(step, sides, *more):
        with monkeypatch.context() as patch:
            for module in (noise, surface, terms):
                patch.setattr(module, "EXACT_CELLS", 1024)
            patch.setattr(padding, "ROWS", 1024)
            return step(RobustModel(sides.replace(route=Inversion.EXACT)), *more)

    return run


@pytest.mark.parametrize(
    "clusters",
    [None, pytest.param("few", marks=pytest.mark.extended)]
    + [pytest.param(name, marks=pytest.mark.extended) for name in ("villages", "scattered")],
)
def test_neighbours_give_nearly_the_exact_posterior(exactly, clusters):
    sides = checked_sides(*arguments(ids=IDS.get(clusters)))
    found, exact = late_of(RobustModel(sides), 0.95, None), exactly(late_of, sides, 0.95, None)
    assert sides.route == 1 + (clusters in ("villages", "scattered"))
    assert abs(found.mean - exact.mean) < (0.3 if sides.route == 2 else 0.15) * exact.sd
    assert found.sd == pytest.approx(float(exact.sd), rel=0.1)


@pytest.mark.extended
def test_the_screen_tells_the_surface_from_the_shocks_of_tight_villages(exactly):
    ids = np.arange(N) % 180
    coords = CASE.coords[ids] * (1 + np.random.default_rng(1).normal(0, 1e-3, (N, 2)))
    y = 2 * np.sin(coords[:, 0]) + np.random.default_rng(2).normal(0, 0.3, N)
    sides = checked_sides(*arguments(CASE._replace(coords=coords, y=y, signed=coords[:, 1]), ids))
    found, exact = late_of(RobustModel(sides), 0.95, None), exactly(late_of, sides, 0.95, None)
    assert_close([found.mean, found.sd], [exact.mean, exact.sd], 0, 0.2 * float(exact.sd))


@pytest.mark.extended
def test_and_nearly_the_exact_influence_and_effect_of_uptake(exactly):
    sides = checked_sides(*arguments())
    found, exact = RobustModel(sides).run(influence), exactly(RobustModel.run, sides, influence)
    found, exact = found[:1024], exact[:1024]
    assert np.linalg.norm(found - exact) < 0.25 * np.linalg.norm(exact)
    uptake = no_jump.padded(CASE, (CASE.signed > 0) + np.random.default_rng(1).normal(0, 0.3, N))
    found, exact = late_of(RobustModel(sides), 0.95, uptake), exactly(late_of, sides, 0.95, uptake)
    assert_close([found.lower, found.upper], [exact.lower, exact.upper], 0, 0.3 * float(exact.sd))


@pytest.mark.parametrize("lattice", [False, True])
def test_neither_the_axes_nor_the_order_of_the_rows_or_sides_matter(lattice):
    coords = CASE.coords
    if lattice:  # with holes, as a raster has
        coords = np.random.default_rng(1).permutation(
            np.mgrid[-6:6:0.1, -0.95:1:0.1].reshape(2, -1).T
        )[:N]
    case, order = (
        CASE._replace(coords=coords, signed=coords[:, 1]),
        np.random.default_rng(2).permutation(N),
    )
    found = gx.robust_late(*arguments(case))
    mirrored = coords @ [[np.cos(1), np.sin(1)], [np.sin(1), -np.cos(1)]] + [500, -70]
    other = case._replace(coords=mirrored[order], y=-case.y[order], signed=-case.signed[order])
    assert_close(gx.robust_late(*arguments(other)), found, 0, 0.01 * float(found.sd))


def test_distances_may_be_in_another_unit_than_the_map():
    found = gx.robust_late(*arguments())
    for factor in (1e-3, 1e3):
        other = gx.robust_late(*arguments(CASE._replace(signed=factor * CASE.signed)))
        assert_close([other.mean, other.sd], [found.mean, found.sd], 0, 0.15 * float(found.sd))


@pytest.mark.extended
def test_traced_weights_and_padding_choose_the_same_route():
    *sides, distances = arguments(ids=IDS["villages"])
    traced = jax.jit(gx.robust_late)
    for kept in (1.0, 0.68, 0.3):  # many clusters, few clusters, and few places
        rows = [u.replace(weights=u.weights * (u.clusters < 300 * kept)) for u in sides]
        masks = [np.asarray(units.weights) > 0 for units in rows]
        *alone, near, far = (
            jax.tree.map(lambda x, mask=mask: x[mask], one)
            for one, mask in zip([*rows, *distances], 2 * masks, strict=True)
        )
        assert_close(traced(*rows, distances), gx.robust_late(*alone, (near, far)), 1e-5)


@pytest.mark.extended
def test_gradients_through_the_neighbours():
    treated, control, distances = arguments(ids=IDS["villages"])

    def upper(given):
        return gx.robust_late(treated.replace(y=given[0]), control, distances, prior=given[1]).upper

    assert_gradient(upper, (treated.y, gx.RobustPrior(1.2, 0.8, 1.1, 0.9)), 1e-3, 1e-6)


@pytest.mark.extended
def test_a_placebo_is_as_sharp_as_a_real_border():
    units = gx.Units(CASE.coords, CASE.y - maps.fading(CASE.signed))
    splits = gx.geometry.placebo_splits(units.coords, [0, 30, 90], 2)
    swept = gx.robust_placebo(units, splits)
    for index, (rows, ends) in enumerate(zip(splits.treated, splits.sentinels, strict=True)):
        across = np.array([[0, -1], [1, 0]]) @ (ends[1] - ends[0])
        distance = abs((units.coords - ends[0]) @ across) / np.linalg.norm(across)
        case = CASE._replace(y=units.y, signed=np.where(rows, distance, -distance))
        alone = gx.robust_late(*arguments(case))
        assert swept.sd[index] == pytest.approx(float(alone.sd), rel=0.2)
        assert abs(swept.mean[index] - alone.mean) < 0.4 * alone.sd


def test_cells_are_finest_at_the_border_and_turn_with_the_map():
    def cells_of(coords):
        ones = np.ones(N)
        units = layout.Located(
            coords - coords.mean(0), abs(CASE.signed), 1.0 * (CASE.signed > 0), ones
        )
        place = layout.place_numbers(units.coords, units.treated, ones)
        return np.asarray(cells.cell_numbers(units, place, capacity=200))

    cell, turned = cells_of(CASE.coords), cells_of(CASE.coords @ [[0.6, 0.8], [-0.8, 0.6]])
    assert len(set(cell)) == len(set(zip(cell, turned, CASE.signed > 0, strict=True))) == 200
    sizes = np.bincount(cell)[cell]
    assert sizes[abs(CASE.signed) < 0.1].mean() < 0.6 * sizes[abs(CASE.signed) > 0.7].mean()


def test_each_tile_is_conditioned_on_distinct_earlier_cells_with_the_nearest_among_them():
    centres = np.pad(CASE.coords, ((0, 1024 - N), (0, 0)))
    position = jax.jit(cells.positions)(centres, np.arange(1024) < N)
    assert sorted(position[:N]) == list(range(N))
    ordered = centres[np.argsort(position)]
    for members in np.asarray(jax.jit(cells.tiles_of)(ordered, np.int32(N)))[1 : N // layout.TILE]:
        earlier, own = np.split(members[members >= 0], [-layout.TILE])
        assert earlier.max() < own.min()
        assert len(set(earlier)) == min(cells.NEIGHBOURS, own.min())
        assert np.isin(KDTree(ordered[: own.min()]).query(ordered[own])[1], earlier).mean() > 0.8

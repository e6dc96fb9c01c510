"""Does the band hold the whole jump along the border, and do the tests of it keep their size?

python -m tests.studies.cliff_study [DATA_DIR] [--runs 200] [--peer-runs 20] [--seed 3]
    [--cases ...]

There are 1,000 units, and the band is judged at 17 points on the middle 80% of the border. The
papers' band and rd2d's (the extra `benchmark`) are slow, and so take only the first runs.
"""

import argparse
import warnings
from functools import partial
from importlib.util import find_spec

import jax
import numpy as np

import georddjax as gx
from georddjax.robust.arguments import checked_sides
from georddjax.robust.homogeneity import homogeneity_p_value
from georddjax.robust.model import RobustModel
from tests.studies import no_jump

jax.config.update("jax_enable_x64", True)
MIDDLE = np.linspace(-0.8, 0.8, 17)


def planted(draw, effect, rng):
    """A case; its judged points; and the true jump there. a runs from −1 to 1 along the border."""
    case = draw(rng, n=1000)
    ends = case.line[[0, -1], 0]
    a = (case.coords[:, 0] - ends.mean()) / (np.ptp(ends) / 2)
    points = np.column_stack([ends.mean() + MIDDLE * np.ptp(ends) / 2, np.zeros(17)])
    y = case.y * case.scale + effect(a) * (case.signed > 0)
    return case._replace(y=y), points, effect(MIDDLE)


def round_border(rng):
    case = no_jump.on_a_square(no_jump.sine, rng, 1000, radius=0.6)

    def effect(points):
        return 0.5 + 0.5 * np.sin(2 * np.arctan2(points[:, 1], points[:, 0]))

    y = case.y * case.scale + effect(case.coords) * (case.signed > 0)
    return case._replace(y=y), case.line[::3], effect(case.line[::3])


def two_pieces(rng):
    """A band across the square is treated, and the jump differs between its two edges."""
    case = no_jump.on_a_square(no_jump.sine, rng, 1000)
    line = np.vstack([np.add(case.line[::2], [0, 0.45]), np.add(case.line[::-2], [0, -0.45])])

    def effect(points):
        return 0.5 + 0.4 * np.tanh(6 * points[:, 1]) + 0.3 * points[:, 0]

    signed = 0.45 - abs(case.coords[:, 1])
    y = case.y * case.scale + effect(case.coords) * (signed > 0)
    return case._replace(y=y, signed=signed, line=line), line[1::3], effect(line[1::3])


def robust(case, points):
    found = gx.robust_cliff(*no_jump.sides(case, case.y), points)
    return found.band_lower, found.band_upper


def papers(case, points):
    *sides, _ = no_jump.sides(case, case.y - case.y.mean())
    model = gx.fit(gx.Model(gx.kernels.Matern12(0.7, 0.4), 0.7), sides).model
    band = gx.simultaneous_band(jax.random.key(0), gx.cliff(model, *sides, points))
    return band.lower, band.upper


def rd2d(case, points):
    import rd2d

    with warnings.catch_warnings(action="ignore"):
        found = rd2d.rd2d(case.y, case.coords, case.signed > 0, points, params_cov="main")
        table = found.summary(cbands="main").tables["main"]
    return table["cb.lower"].to_numpy(), table["cb.upper"].to_numpy()


def level(a):
    return 0.5 + 0 * a


def hump(a):
    return np.exp(-(a**2) / 0.1)


def slope(a):
    return 0.5 + 0.5 * a


def cases(data_dir):
    sine, ramp, saddle = (no_jump.SMOOTH[name] for name in ("sine", "ramp", "saddle"))
    designs = {
        "sine, level": (sine, level),
        "sine, hump": (sine, hump),
        "ramp, slope": (ramp, slope),
        "saddle, wave": (saddle, lambda a: 0.6 * np.sin(5 * a)),
        "sine, step": (sine, lambda a: 1.0 * (a > 0.05)),
    }
    if data_dir:
        real = {k: partial(no_jump.fake_border, x) for k, x in no_jump.real_sets(data_dir).items()}
        lucas, nyc = real["Lucas County"], real["NYC homes, log"]
        designs |= {"Lucas, level": (lucas, level), "Lucas, hump": (lucas, hump)}
        designs |= {"NYC, slope": (nyc, slope)}
    shapes = {"round border": round_border, "two pieces": two_pieces}
    return {name: partial(planted, *design) for name, design in designs.items()} | shapes


def study(draw, method, runs, rng):
    rows = []
    for case, points, truth in (draw(rng) for _ in range(runs)):
        lower, upper = method(case, points)
        rows.append([np.all((lower < truth) & (truth < upper)), np.median(upper - lower)])
    held, width = np.array(rows).T
    return f"held {held.mean():.3f}  width {np.median(width):.2f}"


def not_level(draw, runs, rng):
    """How often the test of `homogeneity_test()` rejects."""

    def test(sides, at):
        return homogeneity_p_value(RobustModel(sides), at)

    drawn = (draw(rng) for _ in range(runs))
    found = [test(checked_sides(*no_jump.sides(case, case.y)), at) for case, at, _ in drawn]
    return np.mean(np.array(found) < 0.05)


def placebo_size(table, runs, rng):
    """The share of placebo borders that reject, at six angles through each of many windows."""
    rejected = []
    for case in (no_jump.fake_border(table, rng) for _ in range(runs)):
        splits = gx.geometry.placebo_splits(case.coords, np.arange(0, 180, 30), 2)
        rejected.append(gx.robust_placebo(gx.Units(case.coords, case.y), splits).p_value < 0.05)
    return np.mean(rejected)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data_dir", nargs="?", help="the folder of nyc/, lucas/ and counties/")
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--peer-runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=3)
    parser.add_argument("--cases", nargs="+", help='names of cases, or "tests"')
    options = parser.parse_args()
    counts = {robust: options.runs, papers: options.peer_runs}
    counts[rd2d] = options.peer_runs if find_spec("rd2d") else 0
    for name, draw in cases(options.data_dir).items():
        for method, runs in counts.items():
            if runs and name in (options.cases or [name]):
                rng = np.random.default_rng([options.seed, *name.encode()])
                print(f"{name:18}{method.__name__:8}{study(draw, method, runs, rng)}", flush=True)
    real = no_jump.real_sets(options.data_dir) if options.data_dir else {}
    if "tests" in (options.cases or ["tests"]):
        rng, runs = np.random.default_rng(options.seed), options.runs // 2
        for effect in (level, hump):
            share = not_level(partial(planted, no_jump.SMOOTH["sine"], effect), runs, rng)
            print(f"sine, {effect.__name__}: not level {share:.3f}", flush=True)
        for name, table in real.items():
            share = not_level(
                partial(planted, partial(no_jump.fake_border, table), level), runs, rng
            )
            size = placebo_size(table, runs, rng)
            print(f"{name}: not level {share:.3f}, placebos rejected {size:.3f}", flush=True)

"""Straight placebo borders within each side."""

import jax
import pandas as pd
from jax.sharding import Mesh

from georddjax._support.compiler import program
from georddjax._support.messages import Notes, progress_bar
from georddjax._support.threads import on_one_thread
from georddjax.design.layout import SIDES
from georddjax.gp.model import BorderModel, Model
from georddjax.gp.units import Units
from georddjax.rischard.averages import Effect
from georddjax.rischard.placebo import placebo, placebo_tests
from georddjax.splits import PlaceboSplits, check_halves, placebo_angles
from georddjax.workflows.analyze.models import side_models
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import finite

_SMALL_SWEEP = 6e9  # units² × sentinels × angles, up to which optimising costs more than it saves


def placebo_table(
    sample: RoutedSample, model: BorderModel, options: Options, notes: Notes
) -> pd.DataFrame | None:
    """A row for each side and angle, if any were asked for. Notes a side that cannot be halved."""
    if not options.placebo:
        return None
    tables, rows = [], sample.split()
    angles, seed = (
        placebo_angles(options.n_angles),
        options.seed if options.placebo == "all" else None,
    )
    with progress_bar("Placebos", len(SIDES), options.progress) as bar:
        for side, units in enumerate(sample.route.for_placebos(rows)):
            try:
                check_halves(sample.counts[side])
                splits = sample.route.plan_placebos(rows, side, units, angles, sample.n_sentinels)
            except ValueError as reason:
                notes.add(f"No placebos on the {SIDES[side]} side. {reason}")
                continue
            work = len(units.y) ** 2 * splits.sentinels[..., 0].size
            sweep = program(_sweep, seed is None and work < _SMALL_SWEEP, mesh=options.mesh)
            late, others = finite(
                on_one_thread(sweep, seed, side_models(model)[side], units, splits), "the placebos"
            )
            labels = {"side": SIDES[side], "angle": splits.angles}
            tables.append(pd.DataFrame(labels | vars(late) | others))
            bar.update()
    return pd.concat(tables, ignore_index=True) if tables else None


def _sweep(
    seed: int | None, model: Model, units: Units, splits: PlaceboSplits, mesh: Mesh | None
) -> tuple[Effect, dict[str, jax.Array]]:
    """The LATE at each split, and given a seed to simulate with, the other two tests."""
    if seed is None:
        return placebo(model, units, splits, mesh=mesh), {}
    tests = placebo_tests(jax.random.key(seed), model, units, splits, mesh=mesh)
    others = {"p_chi2": tests.chi2.p_value, "p_likelihood_ratio": tests.likelihood_ratio.p_value}
    return tests.late, others

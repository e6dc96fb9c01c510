"""The papers' steps at one border, in their order."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from georddjax._support.messages import option
from georddjax.gp.model import BorderModel
from georddjax.workflows.analyze import effects
from georddjax.workflows.analyze.families import settle_family
from georddjax.workflows.analyze.fitting import Settled, settle_model
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.placebos import placebo_table
from georddjax.workflows.analyze.sample import RoutedBorder
from georddjax.workflows.analyze.tables import rescaled
from georddjax.workflows.estimate.along import own_weightings
from georddjax.workflows.estimate.sample import BorderSample


class Plan(NamedTuple):
    """What is to be done, once nothing in the options stands in its way."""

    sample: RoutedBorder
    options: Options
    weightings: Mapping[str, np.ndarray]  # the user's own estimands


class Papers(NamedTuple):
    """All that the papers' method found."""

    sample: RoutedBorder  # for a family, with its working outcomes
    settled: Settled
    distance: float  # that the projected estimands reach
    tables: effects.CliffTables
    placebo: pd.DataFrame | None

    @property
    def normal_model(self) -> BorderModel:
        """The model as it applies to the sample's `units`."""
        return self.sample.as_normal(self.settled.model)


def plan_papers(sample: BorderSample, options: Options) -> Plan:
    """Choose the route, and refuse at once any option that these data rule out."""
    if sample.faced is None:
        raise ValueError(
            "The papers' method needs the line of the border, and a design from distances has "
            "none. Use estimate or compare, which do not."
        )
    routed = RoutedBorder.of(sample, options)
    if options.placebo == "all" and not routed.route.has_likelihood_ratio:
        raise ValueError(
            option("placebo", "all") + " needs " + option("method", "exact") + ". For large data, "
            "run it on the units near the border, with " + option("window") + "."
        )
    table = routed.sentinel_table(routed.line, options.n_sentinels)
    return Plan(routed, options, own_weightings(options.estimands, table))


def run_papers(plan: Plan, notes: list[str], placebos: bool = True) -> Papers:
    """Fit, extrapolate to the border, average and test. A failure is a RuntimeError."""
    sample, options, weightings = plan
    if sample.variables.is_latent:
        settled, sample = settle_family(sample, options, notes)
    else:
        settled = settle_model(sample, options, notes)
    model = sample.as_normal(settled.model)
    distance = float(options.distance or effects.projection_distance(sample, model, notes))
    tables = effects.cliff_tables(sample, model, distance, weightings, options, notes)
    placebo = placebo_table(sample, model, options, notes) if placebos else None
    placebo = None if placebo is None else rescaled(placebo, tables.slope)
    return Papers(sample, settled, distance, tables, placebo)

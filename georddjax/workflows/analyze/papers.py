"""The papers' steps at one border, in their order."""

from collections.abc import Mapping
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from georddjax._support.messages import Notes, option
from georddjax.gp.model import BorderModel
from georddjax.sample.sample import Sample
from georddjax.workflows.analyze import effects
from georddjax.workflows.analyze.families import settle_family
from georddjax.workflows.analyze.fitting import Settled, settle_model
from georddjax.workflows.analyze.hypotheses import run_tests
from georddjax.workflows.analyze.options import Options
from georddjax.workflows.analyze.placebos import placebo_table
from georddjax.workflows.analyze.sample import RoutedSample
from georddjax.workflows.analyze.tables import rescaled
from georddjax.workflows.estimate.along import own_weightings, sentinel_table


class Plan(NamedTuple):
    """What is to be done, once nothing in the options stands in its way."""

    sample: RoutedSample
    options: Options
    weightings: Mapping[str, np.ndarray]  # the user's own estimands


class Papers(NamedTuple):
    """All that the papers' method found."""

    sample: RoutedSample  # for a family, with its working outcomes
    settled: Settled
    distance: float  # that the projected estimands reach
    tables: effects.Averages
    cliff: gpd.GeoDataFrame
    tests: pd.DataFrame
    detectable_effect: float
    placebo: pd.DataFrame | None

    @property
    def normal_model(self) -> BorderModel:
        """The model as it applies to the sample's `units`."""
        return self.sample.as_normal(self.settled.model)


def plan_papers(sample: Sample, options: Options) -> Plan:
    """Choose the route, and refuse at once any option that these data rule out."""
    if sample.faced is None:
        raise ValueError(
            "The method of Rischard et al. needs the line of the border, and a design from "
            "distances has none. Use estimate or compare, which do not."
        )
    routed = RoutedSample.of(sample, options)
    if options.placebo == "all" and not routed.route.has_likelihood_ratio:
        raise ValueError(
            option("placebo", "all") + " needs " + option("method", "exact") + ". For large data, "
            "run it on the units near the border, with " + option("window") + "."
        )
    table = sentinel_table(routed, routed.line, options.n_sentinels)
    return Plan(routed, options, own_weightings(options.estimands, table))


def settle(sample: RoutedSample, options: Options, notes: Notes) -> tuple[Settled, RoutedSample]:
    """The model, fitted unless the options hold one; and the sample with any working outcomes."""
    if sample.is_latent:
        return settle_family(sample, options, notes)
    return settle_model(sample, options, notes), sample


def average(plan: Plan, notes: Notes) -> tuple[RoutedSample, Settled, float, effects.Averages]:
    """Fit, extrapolate to the border and average. A failure is a RuntimeError."""
    sample, options, weightings = plan
    settled, sample = settle(sample, options, notes)
    model = sample.as_normal(settled.model)
    distance = float(options.distance or effects.projection_distance(sample, model, notes))
    found = effects.averages_of(sample, model, distance, weightings, options.level)
    return sample, settled, distance, found


def run_papers(plan: Plan, notes: Notes) -> Papers:
    """`average`, and then the tests and the placebos."""
    (sample, settled, distance, found), options = average(plan, notes), plan.options
    model = sample.as_normal(settled.model)
    tests, band, detectable = run_tests(sample, model, found, options.level, options.seed)
    cliff = effects.cliff_table(sample, found.cliff, band, options.level, notes)
    placebo = placebo_table(sample, model, options, notes)
    placebo = None if placebo is None else rescaled(placebo, found.slope)
    return Papers(sample, settled, distance, found, cliff, tests, detectable, placebo)

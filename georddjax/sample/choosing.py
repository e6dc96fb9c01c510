"""The rules that choose the rows, in their order. Every analysis gets its sample from here."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse
from shapely import Geometry

from georddjax._support.inputs import checked_window
from georddjax._support.messages import Note, suggestion
from georddjax.columns.roles import Roles
from georddjax.design.design import Design, check_side_sizes
from georddjax.design.layout import Layout
from georddjax.sample.changes import as_changes
from georddjax.sample.effects import noting_absorbed_covariates
from georddjax.sample.gaps import noting_constant_blocks, noting_unread_cells
from georddjax.sample.identification import check_identified, noting_unidentified_stretches
from georddjax.sample.rules.areas import merged_by_area
from georddjax.sample.rules.copies import without_copies
from georddjax.sample.rules.panels import (
    checked_units,
    unless_rows_end_with_events,
    with_lasting_clusters,
    with_lasting_ids,
    without_straddlers,
)
from georddjax.sample.rules.periods import in_few_periods, in_shared_periods
from georddjax.sample.rules.places import (
    along_faced_border,
    with_any_strays,
    within_window,
    without_cut_shapes,
)
from georddjax.sample.rules.weights import (
    with_precisions,
    without_negligible_weights,
    without_singletons,
)
from georddjax.sample.sample import Sample
from georddjax.sample.values import with_values

Rules = Mapping[str, bool] | bool | None  # by name: False is never, and True is always

# The steps at one border. Those with a name are rules, which the user can turn off.
_STEPS: tuple[tuple[str, Callable[[Sample], Sample]], ...] = (
    ("", within_window),
    ("cut_shapes", without_cut_shapes),
    ("copies", without_copies),
    ("reused_ids", with_lasting_ids),
    ("straddlers", without_straddlers),
    ("", checked_units),
    ("", noting_unread_cells),
    ("", noting_constant_blocks),
    ("many_periods", in_few_periods),
    ("lone_periods", in_shared_periods),
    ("trimming", along_faced_border),
    ("reused_clusters", with_lasting_clusters),
    ("exits", unless_rows_end_with_events),
    ("", with_precisions),
    ("", as_changes),  # which applies the rule "pooling"
    ("areas", merged_by_area),
    ("negligible", without_negligible_weights),
    ("singletons", without_singletons),
    ("", noting_absorbed_covariates),
)
RULES = ("strays", "pooling", *(name for name, _ in _STEPS if name))


def choose(design: Design, roles: Roles, window: float | None, rules: Rules) -> Sample:
    """The units that a design compares."""
    return apply_rules(read(placed_in(design, roles, window, rules)))


def read(sample: Sample) -> Sample:
    """The rows in the window, with their values. What the other rows hold does not matter."""
    return with_values(within_window(sample))


def apply_rules(sample: Sample) -> Sample:
    """From rows that are `read`, and lie at one border, to the units that are compared there."""
    for name, step in _STEPS:
        if sample.rules.get(name, True):
            sample = step(sample)
            check_side_sizes(sample.is_treated, sample.names, sample.notes)
    check_identified(sample)
    return noting_unidentified_stretches(sample)


def placed_in(design: Design, roles: Roles, window: float | None, rules: Rules) -> Sample:
    """`placed` for the user's design."""
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions, from_border or from_distance.")
    return placed(design._layout, design.border, roles, window, rules)


def placed(
    layout: Layout, border: Geometry | None, roles: Roles, window: float | None, rules: Rules
) -> Sample:
    """A unit for each row that has a region, before any column is read."""
    switches = checked_rules(rules)
    layout = with_any_strays(layout, switches)
    rows = np.flatnonzero(layout.kept)
    ones = np.ones(len(rows))
    return Sample(
        layout=layout,
        roles=roles,
        window=None if window is None else checked_window(window),
        rules=switches,
        regions=range(len(layout.names)),
        whole_border=border,
        faced=border,
        region=layout.region[rows],
        coords=layout.coords[rows],
        distance=layout.distance_to(border, rows),
        y=0 * ones,
        weights=ones,
        estimand_weights=ones,
        covariates=np.zeros((len(rows), 0)),
        members=sparse.csr_array(
            (ones, rows, np.arange(len(rows) + 1)), (len(rows), len(layout.table))
        ),
        left_out=layout.left_out,
        notes=(*layout.notes, *_on_the_prior(roles)),
    )


def _on_the_prior(roles: Roles) -> list[Note]:
    factors = ", ".join(f"{name} times {factor:g}" for name, factor in roles.prior.items())
    return [Note(f"The robust model's prior is not the default: {factors}.")] * bool(factors)


def at_border(sample: Sample, pair: tuple[int, int], border: Geometry) -> Sample:
    """The rows of two of many regions, treated first. Its account and its notes start afresh."""
    own = sample.take(np.isin(sample.region, pair))
    located = {"region": 1 * (own.region != pair[0]), "whole_border": border, "faced": border}
    distance = sample.layout.distance_to(border, own.row)
    return replace(own, regions=pair, distance=distance, left_out=(), notes=(), **located)


def checked_rules(rules: Rules, names: tuple[str, ...] = RULES) -> dict[str, bool]:
    """The user's switches. False turns every rule off."""
    if rules is None or rules is False:
        return {} if rules is None else dict.fromkeys(names, False)
    if not isinstance(rules, Mapping) or not all(
        isinstance(x, bool | np.bool_) for x in rules.values()
    ):
        raise ValueError(
            f'rules must be False, or give True or False by name, as in {{"{names[0]}": False}}, '
            f"but is {rules!r:.80}."
        )
    for name in (name for name in rules if name not in names):
        raise ValueError(
            f"No rule that can be switched is named {name!r}. {suggestion(name, names)}"
        )
    return {name: bool(switch) for name, switch in rules.items()}

"""The rules that choose the rows, in their order. Every analysis gets its sample from here."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse
from shapely import Geometry

from georddjax._support.inputs import checked_window
from georddjax._support.messages import Note, suggestion
from georddjax.design.design import Design, check_side_sizes
from georddjax.design.layout import Layout
from georddjax.options import Options, Rules
from georddjax.sample.changes import as_changes
from georddjax.sample.effects import noting_absorbed_covariates
from georddjax.sample.identification import check_identified, noting_unidentified_stretches
from georddjax.sample.rules.periods import (
    checked_units,
    in_few_periods,
    in_shared_periods,
    unless_rows_end_with_events,
    with_lasting_clusters,
    with_lasting_ids,
    without_straddlers,
)
from georddjax.sample.rules.places import (
    along_used_border,
    noting_constant_blocks,
    noting_unread_cells,
    with_any_strays,
    within_window,
    without_cut_shapes,
)
from georddjax.sample.rules.repeats import merged_by_area, without_copies
from georddjax.sample.rules.weights import (
    with_precisions,
    without_negligible_weights,
    without_singletons,
)
from georddjax.sample.sample import Response, Sample
from georddjax.sample.values import with_columns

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
    ("trimming", along_used_border),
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


def choose(design: Design, options: Options) -> Sample:
    """The units that a design compares."""
    return apply_rules(read(placed_in(design, options)))


def read(sample: Sample) -> Sample:
    """The rows in the window, with their values. What the other rows hold does not matter."""
    return with_columns(within_window(sample))


def apply_rules(sample: Sample) -> Sample:
    """From rows that are `read`, and lie at one border, to the units that are compared there."""
    for name, step in _STEPS:
        if sample.rules.get(name, True):
            sample = step(sample)
            check_side_sizes(sample.is_treated, sample.names, sample.notes)
    check_identified(sample)
    return noting_unidentified_stretches(sample)


def placed_in(design: Design, options: Options) -> Sample:
    """`placed` for the user's design."""
    if not isinstance(design, Design):
        raise TypeError("design must come from Design.from_regions, from_border or from_distance.")
    return placed(design._layout, design.border, options)


def placed(layout: Layout, border: Geometry | None, options: Options) -> Sample:
    """A unit for each row that has a region, before any column is read."""
    switches = checked_rules(options.rules)
    layout = with_any_strays(layout, switches)
    rows = np.flatnonzero(layout.kept)
    ones = np.ones(len(rows))
    return Sample(
        layout=layout,
        options=options,
        window=None if options.window is None else checked_window(options.window),
        rules=switches,
        regions=range(len(layout.names)),
        whole_border=border,
        used_border=border,
        region=layout.region[rows],
        coords=layout.coords[rows],
        distance=layout.distance_to(border, rows),
        response=Response(options.outcome, 0 * ones, ones),
        estimand_weights=ones,
        covariates=np.zeros((len(rows), 0)),
        members=sparse.csr_array(
            (ones, rows, np.arange(len(rows) + 1)), (len(rows), len(layout.table))
        ),
        table_rows=len(rows),
        left_out=layout.left_out,
        notes=(*layout.notes, *_on_the_prior(options)),
    )


def _on_the_prior(options: Options) -> list[Note]:
    factors = ", ".join(f"{name} times {factor:g}" for name, factor in options.prior.items())
    return [Note(f"The robust model's prior is not the default: {factors}.")] * bool(factors)


def at_border(sample: Sample, pair: tuple[int, int], border: Geometry) -> Sample:
    """The rows of two of many regions, treated first. Its account and its notes start afresh."""
    own = sample.take(np.isin(sample.region, pair))
    located = {"region": 1 * (own.region != pair[0]), "whole_border": border, "used_border": border}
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

"""Rows that lie absurdly far from the rest. A design finds them, as its own outline needs that."""

from collections.abc import Mapping
from dataclasses import replace

from georddjax._support.notes import Notes
from georddjax.design.layout import Layout


def with_any_strays(layout: Layout, rules: Mapping[str, bool]) -> Layout:
    """With the strays put back, if the rule is off."""
    if rules.get("strays", True):
        return layout
    others = tuple(entry for entry in layout.left_out if entry[0] != "strays")
    notes = Notes(note for note in layout.notes if note.rule != "strays")
    why = "far from all other units, and with no side or no place on the map."
    return replace(layout, left_out=others, notes=notes).leave_out(
        layout.region < 0, "outside", why
    )

"""The bands that the user named, each as a column in a period, read at the first one's cells."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from pyproj import CRS

from georddjax._support.messages import listed, option
from georddjax._support.notes import Notes
from georddjax.files.rasters.reading import Raster, describe, read

File: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = File | tuple[File, int | str]  # a file of one band, or a file and a band
Period = TypeVar("Period", bound=Hashable)

_COARSER = 1.5  # a cell this much wider than the units' gives its value to several of them


class Layer(NamedTuple):
    """One band of one file."""

    name: str  # of its column
    period: Hashable  # None if it holds in all periods
    raster: Raster
    band: int


def layers_of(
    rasters: Mapping[str, Source | Mapping[Period, Source]], crs: CRS | None, notes: Notes
) -> list[Layer]:
    """In the order given. Only the files' headers are read."""
    if not isinstance(rasters, Mapping):
        raise TypeError('rasters must give each file a name, as in {"canopy": "canopy.tif"}.')
    files: dict[str, Raster] = {}
    layers = []
    for name, given in rasters.items():
        for period, source in given.items() if isinstance(given, Mapping) else [(None, given)]:
            file, band = (
                source if isinstance(source, tuple) and len(source) == 2 else (source, None)
            )
            if not isinstance(file, str | os.PathLike):
                raise TypeError(
                    f"The raster {name!r} is a {type(file).__name__}. Give the path of its file; "
                    'or a path and a band, as in ("a.tif", 2); or a dict of those by period. '
                    "Join the tiles of one raster first, as gdalbuildvrt does."
                )
            if (path := os.fspath(file)) not in files:
                files[path] = describe(path, crs)
            layers.append(Layer(name, period, files[path], files[path].band(band)))
    if not layers or len({layer.name for layer in layers}) < len(rasters):
        raise ValueError("rasters, or its dict of periods, is empty. Give at least one file.")
    if lacking := [raster.name for raster in files.values() if not raster.has_own_crs]:
        notes.add(f"With no CRS of its own, {listed(lacking)} was taken to be in the one given.")
    elif crs is not None and not crs.equals(layers[0].raster.crs, ignore_axis_order=True):
        raise ValueError(
            f"{layers[0].raster.name} says that it is in {layers[0].raster.crs.name}. Leave out "
            + option("crs")
            + ", which is for rasters that have none, or correct the file."
        )
    return layers


def periods_of(layers: Sequence[Layer]) -> list[Hashable]:
    """Those of a panel, which each column must have all of or none."""
    periods = [*dict.fromkeys(layer.period for layer in layers if layer.period is not None)]
    for name in dict.fromkeys(layer.name for layer in layers if layer.period is not None):
        own = {layer.period for layer in layers if layer.name == name}
        if lacking := [period for period in periods if period not in own]:
            raise ValueError(
                f"{name!r} has no raster for the periods {listed(lacking)}. Give each column the "
                "same periods, or one raster for all of them."
            )
    return periods


def sampled(
    layers: Sequence[Layer], centres: np.ndarray, progress: bool | None, notes: Notes
) -> list[np.ndarray]:
    """Each layer's values at the positions (n, 2) on the first one's grid. NaN is no data."""
    first, values = layers[0].raster, {}
    for path, raster in {layer.raster.path: layer.raster for layer in layers}.items():
        bands = sorted({layer.band for layer in layers if layer.raster is raster})
        positions = (
            centres if raster is first else raster.positions(first.coords(centres, raster.crs))
        )
        found = read(raster, bands, positions, progress)
        for band, column in found.by_band.items():
            if np.isnan(column).all():
                which = f" in band {band}" * (len(raster.bands) > 1)
                raise ValueError(
                    f"{raster.name} has no data{which} at any cell near the border. Check that it "
                    "is the right file or tile, and check its CRS and its no-data value."
                )
            values[path, band] = column
        for scale, offset in dict.fromkeys(found.scalings.values()):
            notes.add(f"Applied the scale {scale:g} and the offset {offset:g} of {raster.name}.")
        if raster is not first and not raster.has_grid_of(first):
            placed = np.flatnonzero(~np.isnan(column))[0]
            wide = raster.cell_width(positions[placed], first.crs)
            _note_another_grid(
                raster, first, wide / first.cell_width(centres[placed], first.crs), notes
            )
    return [values[layer.raster.path, layer.band] for layer in layers]


def _note_another_grid(raster: Raster, first: Raster, ratio: float, notes: Notes) -> None:
    text = (
        f"{raster.name} is on another grid than {first.name}, so each unit has the value of the "
        "cell that holds its centre."
    )
    if ratio > _COARSER:
        text += (
            f" Those cells are {ratio:.1f} times as wide, so neighbours share them, even across "
            "the border. If it is the outcome, give that raster first."
        )
    notes.add(text)

"""The bands that the user named, each as a column in a period, read at the first one's cells."""

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS

from georddjax._support.inputs import as_array, checked
from georddjax._support.messages import Notes, counted, listed, option, suggestion
from georddjax.files.rasters.declared import Coding
from georddjax.files.rasters.reading import Raster, Stored, describe, read_bands, variables

File: TypeAlias = str | os.PathLike[str]
RasterSource: TypeAlias = File | tuple[File, int | str]  # a file of one band, or a file and a band
Period = TypeVar("Period", bound=Hashable)

_COARSER = 1.5  # a cell this much wider than the units' gives its value to several of them


class Layer(NamedTuple):
    """One band of one file."""

    name: str  # of its column
    period: Hashable  # None if it holds in all periods
    raster: Raster
    band: int
    coding: Coding  # the file's, with what the user overrules


class LayerValues(NamedTuple):
    """One layer at n cells."""

    values: np.ndarray  # (n,) in the unit that the scale and the offset give; NaN is no data
    causes: list[str]  # of the cells without data, in words


def layers_of(
    rasters: Mapping[str, RasterSource | Mapping[Period, RasterSource]],
    crs: CRS | None,
    notes: Notes,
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
            path = os.fspath(file)
            if isinstance(band, str) and path not in files and band in (held := variables(path)):
                path, band = held[band], None
            if path not in files:
                files[path] = describe(path, crs)
            band = files[path].band(band)
            layers.append(Layer(name, period, files[path], band, files[path].codings[band]))
    if not layers or len({layer.name for layer in layers}) < len(rasters):
        raise ValueError("rasters, or its dict of periods, is empty. Give at least one file.")
    for raster in (x for x in files.values() if x.has_false_alpha):
        notes.add(f"The last band of {raster.name} is labelled alpha, but was read as data.")
    if lacking := [raster.name for raster in files.values() if not raster.has_own_crs]:
        notes.add(f"With no CRS of its own, {listed(lacking)} was taken to be in the one given.")
    elif crs is not None and not crs.equals(layers[0].raster.crs, ignore_axis_order=True):
        raise ValueError(
            f"{layers[0].raster.name} says that it is in {layers[0].raster.crs.name}. Leave out "
            + option("crs")
            + ", which is for rasters that have none, or correct the file."
        )
    return layers


def overruled(
    layers: Sequence[Layer],
    nodata: Mapping[str, ArrayLike | None] | None,
    scale: Mapping[str, ArrayLike] | None,
    notes: Notes,
) -> list[Layer]:
    """With the user's codes and scales in place of the files'."""
    names = [layer.name for layer in layers]
    for given, what in ((nodata, "nodata"), (scale, "scale")):
        if not isinstance(given, Mapping | None):
            raise TypeError(f'{what} must name each raster, as in {{"{names[0]}": {given!r}}}.')
        check_named(given or (), names, what)

    def coding(layer: Layer) -> Coding:
        own = layer.coding
        if nodata and layer.name in nodata:
            codes = as_array(() if (x := nodata[layer.name]) is None else x, option("nodata"))
            own = replace(
                own,
                codes=tuple(np.ravel(codes).tolist()),
                valid=(-np.inf, np.inf),
                hides_range=False,
            )
        if scale and layer.name in scale:
            given = checked(np.atleast_1d(scale[layer.name]), option("scale"), "k")
            factor, *offset = given if len(given) else [0]
            if factor == 0 or len(offset) > 1:
                raise ValueError(
                    option("scale") + " must be a factor other than 0, or that and an offset."
                )
            own = replace(own, scale=float(factor), offset=float([*offset, own.offset][0]))
        return own

    layers = [layer._replace(coding=coding(layer)) for layer in layers]
    for name in dict.fromkeys(names):
        files = {(x.coding.scale, x.coding.offset): x.raster.name for x in layers if x.name == name}
        if len({tuple(np.float32(x)) for x in files}) > 1:
            each = ", ".join(f"{a:g} and {b:g} in {file}" for (a, b), file in [*files.items()][:4])
            notes.warn(
                f"the periods of {name!r} have different scales and offsets: {each}. If a tool "
                "dropped one, a lasting jump passes for a change. Give one for all as "
                + option("scale")
                + "."
            )
    return layers


def check_named(given: Iterable[str], names: Sequence[str], what: str) -> None:
    """Refuse an option for a raster that there is not."""
    for name in (x for x in given if x not in names):
        raise ValueError(
            option(what) + f" names {name!r}, which is no raster. {suggestion(name, names)}"
        )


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
) -> list[LayerValues]:
    """Each layer's values at the positions (n, 2) on the first one's grid."""
    first, values = layers[0].raster, dict[int, LayerValues]()
    for raster in {layer.raster.path: layer.raster for layer in layers}.values():
        own = {index: x for index, x in enumerate(layers) if x.raster is raster}
        positions = (
            centres if raster is first else raster.positions(first.coords(centres, raster.crs))
        )
        whole = any(x.coding.codes != raster.codings[x.band].codes for x in own.values())
        stored = read_bands(
            raster, sorted({x.band for x in own.values()}), positions, progress, whole
        )
        values |= {index: _decoded(layer, stored, notes) for index, layer in own.items()}
        if raster is not first and not raster.has_grid_of(first):
            placed = np.flatnonzero(stored.is_inside)[0]
            wide = raster.cell_width(positions[placed], first.crs)
            _note_another_grid(
                raster, first, wide / first.cell_width(centres[placed], first.crs), notes
            )
    return [values[index] for index in range(len(layers))]


def _decoded(layer: Layer, read: Stored, notes: Notes) -> LayerValues:
    raster, coding, stored = layer.raster, layer.coding, read.by_band[layer.band]
    dtype, declared = raster.dtypes[layer.band], raster.codings[layer.band]
    lacks = coding.is_code(stored, dtype)
    causes = _causes(layer, stored[lacks], read.is_inside[lacks])
    if lacks.all():
        which = f" in band {layer.band}" * (len(raster.bands) > 1)
        raise ValueError(
            f"{raster.name} has no data{which} at any cell near the border: they "
            f"{' or '.join(causes)}. Check that it is the right file or tile, and check its CRS. "
            "If it declares the wrong codes, give the right ones as " + option("nodata") + "."
        )
    if coding != declared and (kept := stored[~lacks & declared.is_code(stored, dtype)]).size:
        notes.add(
            f"As asked, {counted(kept.size, 'cell')} that {raster.name} declares as no data were "
            f"read as numbers: {_some(kept)}."
        )
    if (coding.scale, coding.offset) != (1, 0):
        whose = "of" if coding.scale == declared.scale else "to"
        notes.add(
            f"Applied the scale {coding.scale:g} and the offset {coding.offset:g} {whose} "
            f"{raster.name}."
        )
    return LayerValues(np.where(lacks, np.nan, stored) * coding.scale + coding.offset, causes)


def _causes(layer: Layer, stored: np.ndarray, is_inside: np.ndarray) -> list[str]:
    """Why these cells have no data. Each completes "they ..."."""
    (low, high), is_hidden = layer.coding.valid, np.isnan(stored)
    is_beyond = ((stored < low) | (stored > high)) & ~np.isin(stored, layer.coding.codes)
    hidden = "are NaN or masked" if layer.raster.alpha is None else "are hidden by the alpha band"
    coded, beyond = stored[~is_hidden & ~is_beyond], stored[is_beyond]
    or_replaced = ", which also stands for any outside its valid range" * layer.coding.hides_range
    causes = {
        f"hold the no-data value {_some(coded)}{or_replaced}": coded.size,
        f"hold {_some(beyond)}, outside the valid range of {low:g} to {high:g}": beyond.size,
        hidden: np.any(is_hidden & is_inside),
        "lie outside the raster": not is_inside.all(),
    }
    return [text for text, applies in causes.items() if applies]


def _some(values: np.ndarray) -> str:
    distinct = np.unique(values)
    return ", ".join(f"{x:g}" for x in distinct[:4]) + " and others" * (len(distinct) > 4)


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

"""What a file says of its values: codes for no data, scales, classes, times and transparency."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from georddjax._support.inputs import FILL_VALUES

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?", re.IGNORECASE)
_SINCE = re.compile(r"(\w+?)s? since (\d+)(?:-(\d+))?(?:-(\d+))?(?:[ T](\d+):(\d+))?")
_DAYS = {"day": 1, "hour": 1 / 24, "minute": 1 / 1440, "second": 1 / 86400}
_DAYS_IN_A_YEAR = {"noleap": 365, "365_day": 365, "360_day": 360}
_OPAQUE, _GLANCE = 255, 256  # the second: cells along each side, by which an alpha band is judged


@dataclass(frozen=True)
class Coding:
    """How one band's stored numbers become values. The codes and the range are stored numbers."""

    codes: tuple[float, ...]  # for no data
    valid: tuple[float, float]
    scale: float
    offset: float
    has_colours: bool  # a colour table, as rasters of classes have
    hides_range: bool  # in NetCDF, GDAL puts its no-data value in place of any number out of range

    def is_code(self, stored: np.ndarray, dtype: str) -> np.ndarray:
        """Whether each stored number stands for no data."""
        kind = np.dtype(dtype if dtype.startswith("float") else float)
        with np.errstate(over="ignore"):  # a tag shows a float32 by its shortest digits
            codes, (low, high) = (np.array(x).astype(kind) for x in (self.codes, self.valid))
        is_fill = ~(np.abs(stored) < FILL_VALUES)
        return is_fill | np.isin(stored, codes) | (stored < low) | (stored > high)


def coding_of(file: "DatasetReader", band: int) -> Coding:
    """From GDAL's own fields, and from the attributes of the CF conventions in any format."""
    tags = {name.lower(): x for name, x in (file.tags() | file.tags(band)).items()}

    def numbers(*names: str) -> list[float]:
        return [float(x) for name in names for x in _NUMBER.findall(tags.get(name, ""))]

    own = file.nodatavals[band - 1]
    codes = (*([] if own is None else [own]), *numbers("_fillvalue", "missing_value"))
    ends = numbers("valid_range")
    if len(ends) != 2:
        ends = [[*numbers("valid_min"), -np.inf][0], [*numbers("valid_max"), np.inf][0]]
    hides_range = file.driver == "netCDF" and bool(np.isfinite(ends).any())
    valid = (-np.inf, np.inf) if hides_range or ends[0] > ends[1] else (ends[0], ends[1])
    has_colours = file.colorinterp[band - 1].name == "palette"
    return Coding(
        codes, valid, file.scales[band - 1], file.offsets[band - 1], has_colours, hides_range
    )


def alpha_band(file: "DatasetReader") -> int | None:
    """The band that says which cells are transparent, of any type.

    GDAL labels the last of four bands of bytes as alpha by default, so there the values decide.
    """
    colours = [colour.name for colour in file.colorinterp]
    if "alpha" not in colours:
        return None
    if colours != ["red", "green", "blue", "alpha"] or set(file.dtypes) != {"uint8"}:
        return colours.index("alpha") + 1
    *others, last = file.read(out_shape=(4, min(file.height, _GLANCE), min(file.width, _GLANCE)))
    is_plain = np.isin([last, *others], (0, _OPAQUE))
    vary = any(np.ptp(x) for x in others)
    is_data = is_plain[0].mean() < 0.9 or (last.max() < _OPAQUE and (vary or last.any()))
    return None if is_data or (vary and is_plain.all() and np.ptp(last)) else 4


def band_times(file: "DatasetReader") -> dict[int, str]:
    """Each band's place on a NetCDF file's axis of time, as a date or a year; or nothing."""
    tags = file.tags()
    axes = re.findall(r"[^{},]+", tags.get("NETCDF_DIM_EXTRA", ""))
    for axis in axes:
        steps = [file.tags(band).get(f"NETCDF_DIM_{axis}") for band in file.indexes]
        if None in steps:
            continue
        calendar = tags.get(f"{axis}#calendar", "standard").lower()
        if since := _SINCE.match(tags.get(f"{axis}#units", "").lower()):
            dates = _dates(np.array(steps, float), since, calendar)
            return {} if dates is None else dict(enumerate(map(str, dates), 1))
        if re.search("year|time", axis.lower()) and all(re.fullmatch(r"\d{4}", x) for x in steps):
            return dict(enumerate(steps, 1))
    return {}


def _dates(steps: np.ndarray, since: re.Match[str], calendar: str) -> np.ndarray | None:
    unit, year = since[1], int(since[2])
    month, day = (int(x or 1) - 1 for x in since.groups()[2:4])

    def date(months: np.ndarray | int, days: np.ndarray | int = 0) -> np.ndarray:
        first = np.datetime64(f"{year:04}", "M") + np.int64(np.floor(months)).astype("m8[M]")
        return first.astype("M8[D]") + np.int64(np.floor(days)).astype("m8[D]")

    if unit in ("month", "year"):
        return date(month + steps * (12 if unit == "year" else 1))
    if unit not in _DAYS:
        return None
    days = steps * _DAYS[unit] + day + (int(since[5] or 0) + int(since[6] or 0) / 60) / 24 + 1e-6
    if calendar in _DAYS_IN_A_YEAR:
        length = _DAYS_IN_A_YEAR[calendar]
        starts = np.arange("2001-01", "2002-01", dtype="M8[M]").astype("M8[D]").astype(int)
        starts = 30 * np.arange(12) if length == 360 else starts - starts[0]
        years, days = np.divmod((days + starts[month]) // 1, length)
        months = np.searchsorted(starts, days, "right") - 1
        within = np.minimum(days - starts[months], np.where(months == 1, 27, 30))
        return date(12 * years + months, within)
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        return None
    if calendar != "proleptic_gregorian" and year < 1583:  # the origin is then a Julian date
        days += (year - 1) // 100 - (year - 1) // 400 - 2
    return date(month, days)

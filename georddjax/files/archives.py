"""The one data set that is meant in a zip archive."""

import zipfile
from pathlib import Path, PurePosixPath

from georddjax._support.notes import Notes
from georddjax.files.headers import choose

# In order of preference: a table or a read-me beside a map is not what is meant.
_KINDS = (
    {".shp", ".gpkg", ".geojson", ".fgb", ".gdb", ".kml", ".gml", ".tab", ".mif", ".geoparquet"},
    {".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".dta", ".parquet"},
    {".tif", ".tiff"},
    {".json", ".txt"},
)


def unpack(path: Path, layer: str | None, folder: Path, notes: Notes) -> tuple[Path, str | None]:
    """Extract that data set. Returns its path, and the layer that is still to choose within it."""
    with zipfile.ZipFile(path) as archive:
        members = {
            PurePosixPath(name.replace("\\", "/")): name
            for name in archive.namelist()
            if "__MACOSX" not in name and not PurePosixPath(name).name.startswith("._")
        }
        entries = sorted({entry for member in members for entry in (member, *member.parents)})
        kinds = [[entry for entry in entries if entry.suffix.lower() in kind] for kind in _KINDS]
        likely = next(filter(None, kinds), None)
        if likely is None:
            raise ValueError("It holds no map or table of a known format. Unpack it first.")
        every = [entry for kind in kinds for entry in kind]
        named = [x for x in likely if layer in (str(x), str(x.with_suffix("")), x.stem, x.name)]
        named = [x for x in every if layer == str(x)] or named
        if named or len(likely) > 1:
            options = list(map(str, named or likely))
            likely, layer = [PurePosixPath(choose(options, None if named else layer, "file"))], None
        (chosen,) = likely
        if len(kinds[0] + kinds[1]) > 1:
            notes.add(f"Read {str(chosen)!r} from {path.name}.")
        for member, name in members.items():
            beside = member.parent == chosen.parent and member.stem == chosen.stem
            if beside or chosen in member.parents:
                extracted = Path(archive.extract(name, folder))
                if member == chosen:
                    found = extracted
                elif member.parent == chosen:
                    found = extracted.parent
    return found, layer

"""A table of fibers: which are on sky, where they look, and what at."""

import re
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord

from ...core.traces import Traces
from ...support import units
from ...support.arguments import is_path
from ...support.checks import warn
from ...support.exceptions import SutrError
from ..files import naming
from . import text
from .columns import BRACKETS, Columns, cells_of, converted, find, read_table

APOGEE_FIBERS = 300
_ROLES = {
    "fiber": ("fiber", "fibre", "fiberindex", "fibreindex", "index", "trace"),
    "fiberid": ("fiberid", "fibreid"),
    "sky": ("sky", "issky"),
    "type": ("category", "objtype", "targettype", "type", "fibertype", "fibretype", "kind"),
    "name": ("name", "object", "target", "objname", "targetname", "apogeeid", "objid", "id"),
    "ra": ("ra", "radeg", "raj2000", "racat"),
    "dec": ("dec", "decdeg", "dej2000", "decj2000", "deccat"),
    "x": ("x", "xfocal"),
    "y": ("y", "yfocal"),
}
SKY = re.compile(r"sky(?![a-z])", re.IGNORECASE)  # such as sky_apogee and sky_boss
_YES = {"1", "1.0", "1,0", "true", "t", "yes", "y", "x", "sky", "wahr", "vrai", "verdadero"}
_NO = {"0", "0.0", "0,0", "false", "f", "no", "n", "falsch", "faux", "falso"}


def _mark(cell: str) -> bool:
    if cell.lower() not in _YES | _NO:
        raise ValueError(cell)
    return cell.lower() in _YES


def _rows(table: Columns, found: dict[str, int], count: int) -> np.ndarray:
    """Return the trace that each row describes, or -1."""
    length = len(cells_of(table.columns[next(iter(found.values()))]))
    if not (role := next((role for role in ("fiber", "fiberid") if role in found), None)):
        if length != count:
            raise SutrError(
                f"it has {length} rows for {count} fibers; add a column 'fiber', counted from 0."
            )
        return np.arange(count)
    name, cells = table.names[found[role]], cells_of(table.columns[found[role]])
    index = np.array(converted(name, cells, text.to_number, "it must be a fiber's number"))
    if role == "fiberid":  # APOGEE's count down from the last row, and -1 marks a hole without one.
        if count != APOGEE_FIBERS:
            raise SutrError(
                f"{name} numbers APOGEE's {APOGEE_FIBERS} fibers, but there are {count}; name it "
                "'fiber' and count from 0."
            )
        index = np.where(index > 0, count - index, np.nan)
    known = ~np.isnan(index)
    if (wrong := known & ~np.isin(index, np.arange(count))).any():
        place, cell = cells[int(np.argmax(wrong))]
        raise SutrError(
            f"{place}: {name} is {cell}, but the {count} fibers are counted from "
            f"{int(role == 'fiberid')}."
        )
    if len(np.unique(index[known])) < known.sum():
        raise SutrError(f"{name} lists a fiber twice; give each one row.")
    return np.where(known, index, -1).astype(int)


def _coordinate(name: str, column: Any, role: str) -> np.ndarray:
    """Return angles in degrees, or lengths in mm or as they are."""
    stated = (
        str(getattr(column, "unit", None) or next(iter(BRACKETS.findall(name)), "")).strip().lower()
    )
    unit = u.Unit(
        {"h": "hourangle", "hours": "hourangle", "degrees": "deg", "°": "deg"}.get(stated, stated),
        parse_strict="silent",
    )
    scale = next((units.factor(unit, to) for to in (u.deg, u.mm) if units.converts(unit, to)), 1.0)

    def convert(cell: str) -> float:
        if role in ("ra", "dec") and any(sign in cell.strip() for sign in ": hd°"):
            return float(Angle(cell.replace(",", "."), u.hourangle if role == "ra" else u.deg).deg)
        return text.to_number(cell) * scale

    return np.array(converted(name, cells_of(column), convert, "it must be a number or an angle"))


def _values(table: Columns, found: dict[str, int]) -> dict[str, Any]:
    """Return what each row says, as keywords of `Traces`."""
    cells = {role: cells_of(table.columns[k]) for role, k in found.items()}
    values: dict[str, Any] = {}
    if "name" in cells:
        values["names"] = np.array(
            ["" if text.is_missing(cell) else cell for _, cell in cells["name"]]
        )
    if "sky" in cells:
        values["sky"] = (
            np.array(converted(table.names[found["sky"]], cells["sky"], _mark, "write yes or no"))
            == 1
        )
    elif role := next((role for role in ("type", "name") if role in cells), None):
        marks = np.array([bool(SKY.match(cell)) for _, cell in cells[role]])
        values |= {"sky": marks} if role == "type" or marks.any() else {}
    for pair in (("x", "y"), ("ra", "dec")):
        if set(pair) <= set(found):
            both = np.array(
                [_coordinate(table.names[found[k]], table.columns[found[k]], k) for k in pair]
            ).T
            values["positions"], values["on_sky"] = both, pair[0] == "ra"
    return values


def described_by(source: Any, traces: Traces) -> dict[str, Any]:
    """Return the keywords of `Traces` that a table gives. Fibers that it lacks are not on sky."""
    with naming(source if is_path(source) else "fibers"):
        table = read_table(
            source,
            lambda names: len(found := find(names, _ROLES)) > 1 or len(found) == len(names) == 1,
            1,
        )
        found = {} if table is None else find(table.names, _ROLES)
        if table is None or not (values := _values(table, found)):
            raise SutrError(
                "no columns say anything of fibers; name them 'fiber', 'sky', 'name', and 'ra' "
                "and 'dec'."
            )
        index, on_sky = _rows(table, found, len(traces)), values.pop("on_sky", False)
        if (index < 0).all():
            raise SutrError("it lists no fibers; give a row for each.")
        if len(index) > 2 < len(traces) and sorted(index) == list(range(1, len(traces))):
            warn(
                "fiber_numbering",
                "The table of fibers lacks just fiber 0. Check that it counts them from 0, not 1.",
            )
        for name, own in values.items():
            values[name] = np.full(
                (len(traces), *own.shape[1:]),
                np.nan if name == "positions" else "" if name == "names" else 0,
                own.dtype,
            )
            values[name][index[index >= 0]] = own[index >= 0]
        if on_sky:
            places = values["positions"]
            places[(np.abs(places[:, 1]) > 90) | (places[:, 0] < -360)] = (
                np.nan
            )  # fillers, such as -999
            values["coordinates"] = SkyCoord(*values.pop("positions").T, unit=u.deg)
            values["positions"] = values["coordinates"]
        return values

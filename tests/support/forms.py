"""Every form that an argument may come in, and the numbers that a result amounts to."""

import dataclasses
import zlib
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.nddata import CCDData, NDUncertainty
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time, TimeDelta
from astropy.utils.masked import Masked
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import astro_sutr as sutr

from ..io.archive.stored import FIELDS

SAME, REFUSED, EITHER = "same", "refused", "either"
DATE = Time("2026-01-15T06:00:00")
SECOND_UNITS = {u.s: u.ms, u.one: u.percent, u.arcsec: u.deg, u.deg: u.arcmin, u.um: u.AA}


def aliens():
    """Yield objects that say nothing of any sample's value."""
    yield "Time", DATE + [0, 1] * u.s
    yield "datetime64", np.array(["2026-01-15", "2026-01-16"], "M8[s]")
    yield "SkyCoord", SkyCoord([1, 2, 3, 4, 5], [1, 2, 3, 4, 5], unit="deg")
    yield "text in a list", ["a", "b"]


@dataclasses.dataclass
class Other:
    """A sample that is no number: an object, a word or a path."""

    value: object

    def forms(self):
        for name, alien in aliens():
            yield name, alien, EITHER
        pair = np.array([2.0, 3.0])
        for name, alien in {
            "Quantity": pair * u.kg,
            "Column": Column(pair, unit="kg"),
            "Masked": Masked(pair, [True, False]),
            "np.ma": np.ma.array(pair, mask=[True, False]),
            "CCDData": CCDData(pair, unit="kg"),
            "TimeDelta": TimeDelta(pair * u.s),
        }.items():
            yield name, alien, EITHER
        if isinstance(self.value, sutr.BVector | sutr.Traces | sutr.RateImage | sutr.Reduction):
            self.value.write("form.asdf", overwrite=True)
            yield "path", Path("form.asdf"), EITHER


class Date(Other):
    def forms(self):
        yield from super().forms()
        time = self.value
        for name, form in {
            "Time in TAI": time.tai,
            "Time of one": Time([time]),
            "datetime": time.datetime,
            "one datetime64": time.datetime64,
            "text": time.isot,
        }.items():
            yield name, form, SAME
        yield "MJD", time.mjd, REFUSED


@dataclasses.dataclass
class Numbers:
    """A sample in ``unit``. If ``bare``, plain numbers will do; if ``free``, any unit."""

    array: object
    unit: u.UnitBase = u.one
    bare: bool = True
    free: bool = False

    @property
    def value(self):
        return self.array if self.bare else self.array * self.unit

    def forms(self):
        array = np.asarray(self.array)
        # Indices and switches must not turn into floats, so their forms may be refused.
        exact = array.dtype.kind == "f"
        taken, bare = SAME if exact else EITHER, SAME if self.bare else REFUSED
        second = SECOND_UNITS.get(self.unit, u.Unit(self.unit / 4))
        for unit in (self.unit, second):
            q = (array * self.unit).to(unit)
            yield f"Quantity in {unit}", q, taken
            yield f"Masked in {unit}", Masked(q, np.zeros(q.shape, bool)), taken
            yield f"np.ma in {unit}", np.ma.array(q), taken
            yield f"CCDData in {unit}", CCDData(np.asarray(q.value), unit=unit), taken
            if array.ndim:
                yield f"Column in {unit}", Column(q, name="x"), taken
                yield f"MaskedColumn in {unit}", MaskedColumn(q, name="x"), taken
                yield f"list in {unit} first", [q[0], *(array[1:] * self.unit)], taken
            if array.ndim > 1:
                yield f"CCDData list in {unit}", [CCDData(row) for row in q], taken
            if array.ndim == 2 and unit == self.unit:
                CCDData(q).write("form.fits", overwrite=True)
                yield "path", Path("form.fits"), EITHER
        yield "list", array.tolist(), bare
        yield "big-endian", array.astype(array.dtype.newbyteorder(">")), bare
        yield "np.ma", np.ma.array(array, mask=False), bare
        if array.ndim:
            yield "Column", Column(array, name="x"), bare
        timed = self.unit == u.s
        if timed or not self.free:
            deltas = TimeDelta(array * u.s)
            yield "TimeDelta", deltas, SAME if timed else REFUSED
            yield "timedelta64", np.array(array * 1000.0, "m8[ms]"), SAME if timed else REFUSED
        if timed and array.ndim:
            yield "TimeDelta list", list(deltas), SAME
        yield "wrong unit", array * u.kg, EITHER if self.free else REFUSED
        for name, alien in aliens():
            yield name, alien, REFUSED

    def hiding(self):
        """Yield pairs of forms that differ only under their mask."""
        array = np.asarray(self.array)
        mask = (np.arange(array.size) == array.size // 2).reshape(array.shape)
        other = np.where(mask, ~array if array.dtype == bool else array + 1, array)
        unit = None if self.bare else self.unit
        pair = array, other.astype(array.dtype)
        yield "Masked", [Masked(one if unit is None else one * unit, mask) for one in pair]
        if array.ndim:
            yield "MaskedColumn", [MaskedColumn(one, mask=mask, unit=unit) for one in pair]
            yield (
                "list",
                [
                    list(MaskedColumn(one, mask=mask).data)
                    if unit is None
                    else list(Masked(one * unit, mask))
                    for one in pair
                ],
            )
        if self.bare:
            yield "np.ma", [np.ma.array(one, mask=mask) for one in pair]
        else:
            yield "CCDData", [CCDData(one, unit=unit, mask=mask) for one in pair]


def Measured(array, unit):
    return Numbers(array, unit, bare=False)


def numbers_of(item):
    """Return a result as a flat list of float arrays, insisting that its own are plain."""
    kind = type(item).__name__
    if kind == "RampCube":  # What lies under a mask does not count.
        hidden = np.broadcast_to(False if item.mask is None else item.mask, item.shape)
        names = [name for name in FIELDS[kind].split() if name not in ("data", "meta")]
        return numbers_of([np.where(hidden, 0, item.data), *(getattr(item, n) for n in names)])
    if kind == "RateImage":
        assert type(item.data) is np.ndarray
        rates = np.where(False if item.mask is None else item.mask, 0, item.data) * item.unit
        return numbers_of([rates, item.uncertainty, item.mask, item.flags, item.chi2, item.dof])
    if kind in FIELDS and not isinstance(item, NDUncertainty):
        names = [name for name in FIELDS[kind].split() if name not in ("meta", "provenance")]
        return numbers_of([getattr(item, name) for name in names])
    if isinstance(item, NDUncertainty):
        return [item.array]
    if isinstance(item, sutr.Illumination):
        return numbers_of([item.bvectors, item.sky, item.applied])
    if dataclasses.is_dataclass(item):
        return numbers_of([getattr(item, field.name) for field in dataclasses.fields(item)])
    if isinstance(item, Table):
        numeric = (c for c in item.itercols() if isinstance(c, Time) or c.dtype.kind in "iuf")
        return numbers_of([c.value if isinstance(c, Column) else c for c in numeric])
    if isinstance(item, Figure):
        return numbers_of(item.axes)
    if isinstance(item, Axes):
        return [np.asarray(line.get_xydata(), float) for line in item.lines]
    if isinstance(item, Time):
        return [np.round((item - DATE).sec, 4)]
    if isinstance(item, fits.HDUList):
        return numbers_of([hdu.data for hdu in item])
    if isinstance(item, list | tuple) or getattr(item, "dtype", None) == np.dtype(object):
        return [part for one in item for part in numbers_of(one)]
    if isinstance(item, u.Quantity):
        assert not isinstance(item, Masked)
        return [item.decompose().value]
    if isinstance(item, np.ndarray | np.generic | float | int):
        assert type(item) is np.ndarray or not isinstance(item, np.ndarray), kind
        if np.asarray(item).dtype.kind == "U":
            item = [zlib.crc32(word.encode()) for word in np.ravel(item)]
        return [np.asarray(item, float)]
    return []

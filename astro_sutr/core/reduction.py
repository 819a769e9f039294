"""The result of reducing one exposure."""

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

from ..support import arguments, stored
from ..support.exceptions import SutrError
from ..support.provenance import describe, logged_steps, stamp, text
from ..support.types import Meta, Numbers, Path
from .bvector import BVector
from .extracted import SpectrumArrays
from .image import RateImage
from .traces import Traces

if TYPE_CHECKING:
    from specutils import SpectrumList


class Reduction:
    """Everything that `ramp_process` finds. Build one to archive steps that you ran yourself.

    The attributes have the names of the parameters.

    Parameters
    ----------
    image : `RateImage`
        The rates.
    bvectors : list of `BVector`
        The light curves as measured: one per fiber or region, or one in all.
    applied : array-like of bool
        Which of them the rates were fitted with.
    sky : `BVector`, optional
        The curve of the sky or background.
    spectra : `~specutils.SpectrumList`, optional
        One spectrum per fiber, from `extract_spectra`.
    traces : `Traces`, optional
        The traces that were used.
    provenance : dict, optional
        Plain data on how the result came about. By default, the steps in the
        image's log, the package versions and the time.
    warnings : list of str, optional
        Every doubt about the result, with its likely cause. A sound one has none.
    """

    def __init__(
        self,
        image: RateImage,
        bvectors: Sequence[BVector],
        applied: Numbers,
        *,
        sky: BVector | None = None,
        spectra: "SpectrumList | None" = None,
        traces: Traces | Path | None = None,
        provenance: Meta | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        self.image = arguments.stored("image", image, RateImage)
        self.bvectors = arguments.listed("bvectors", bvectors, BVector)
        self.applied = arguments.marks("applied", applied, len(self.bvectors), "bvectors")
        self.sky = None if sky is None else arguments.stored("sky", sky, BVector)
        if len(lengths := {len(b) for b in self.bvectors}) != 1:
            raise SutrError(f"bvectors must have one length, not {sorted(lengths)}.")
        self.traces = None if traces is None else arguments.stored("traces", traces, Traces)
        self._spectra = spectra
        if not (spectra is None or isinstance(spectra, SpectrumArrays)):
            from .spectrum import Spectrum  # specutils takes seconds to import

            arguments.listed("spectra", spectra, Spectrum)
        if provenance is None:
            provenance = {"inputs": [], "steps": logged_steps(self.image.meta), **stamp()}
        self.provenance = dict(arguments.mapping("provenance", provenance))
        if not isinstance(warnings, str | list | tuple):
            warnings = arguments.listed("warnings", warnings, str)
        self.warnings = [warnings] if isinstance(warnings, str) else list(map(text, warnings))

    def copy(self) -> Self:
        """Return a reduction that shares nothing with this one.

        Returns
        -------
        result : `Reduction`
        """
        new = object.__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self)))
        return new

    @property
    def spectra(self) -> "SpectrumList | None":
        """A `~specutils.SpectrumList` in fiber order, or None without traces.

        Each holds the fiber's whole light, star plus sky; see `extract_spectra`.
        """
        if isinstance(self._spectra, SpectrumArrays):
            self._spectra = self._spectra.to_list()
        return self._spectra

    @property
    def model(self) -> str:
        """``"variable"`` if any of ``bvectors`` was applied, else ``"constant"``."""
        return "variable" if self.applied.any() else "constant"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_spectra": spectrum_arrays_of(self)}  # A Spectrum does not pickle.

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.image.shape)) or "1"
        return (
            f"<Reduction: {shape} pixels, {self.model} model, {len(self.bvectors)} curves "
            f"({self.applied.sum()} applied), {'no' if self._spectra is None else 'with'} spectra"
            + (f", {len(self.warnings)} warnings>" if self.warnings else ">")
        )

    @classmethod
    def read(cls, path: Path, *, format: str | None = None) -> Self:
        """Read an archive into memory, checking its schema and checksums.

        Parameters
        ----------
        path : path-like
            A file from `write`.
        format : str, optional
            Only ``"asdf"``.

        Returns
        -------
        result : `Reduction`

        Raises
        ------
        SutrError
            If the file is damaged or holds something else.
        """
        return stored.read(cls, arguments.path("path", path), format)

    def write(self, path: Path, overwrite: bool = False, *, format: str | None = None) -> None:
        """Write an ASDF archive. The file appears whole or not at all.

        Parameters
        ----------
        path : path-like
            Where to write.
        overwrite : bool, optional
            Whether to replace an existing file.
        format : str, optional
            Only ``"asdf"``.
        """
        stored.write(self, path, format, overwrite=overwrite)


def spectrum_arrays_of(result: Reduction) -> SpectrumArrays | None:
    """Return a reduction's spectra without loading specutils, unless they have been used."""
    spectra = result._spectra  # noqa: SLF001 (the one way to it)
    if spectra is None or isinstance(spectra, SpectrumArrays):
        return spectra
    return SpectrumArrays.from_list(spectra)


@describe.register
def _describe(result: Reduction) -> dict[str, Any]:
    return describe({"image": result.image, "start": result.bvectors[0].start})

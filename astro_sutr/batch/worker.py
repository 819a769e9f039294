"""Reducing one exposure of a batch, in this process or on a Dask worker."""

import hashlib
import json
import os
import threading
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from ..core.cube import RampCube
from ..core.persistence import Persistence
from ..core.reduction import Reduction, spectrum_arrays_of
from ..core.traces import Traces
from ..io.calibrations import kind_by_name
from ..io.exposures import Job
from ..io.files import naming, one_line
from ..io.fits.containers import expand
from ..io.instruments import table as instruments
from ..io.reading import SeveralIntegrations
from ..steps.process import ramp_process
from ..support.arguments import is_path
from ..support.config import conf
from ..support.doubts import doubt, note_doubts
from ..support.exceptions import SutrError
from ..support.provenance import describe, file_record, text
from .history import Taken, start_of, still_glowing

Row = dict[str, Any]

# One exposure already uses every core, and Python's warning filters are process-wide.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """All that a worker needs beside the job."""

    output: Path
    traces: Traces | None
    read_options: dict[str, Any]
    options: dict[str, Any]
    overwrite: bool
    instruments: list[dict[str, Any]]
    max_memory: float
    threads: int
    persistence: Persistence | None = None

    def fingerprint(self) -> str:
        """Return a hash of everything but the ramp that decides the result."""

        def content(value: Any) -> Any:
            if type(value) is dict:
                return {text(k): content(item) for k, item in value.items() if item is not None}
            if type(value) is list and all(map(is_path, value)):
                return list(map(content, value))
            if is_path(value) and os.path.isabs(value):
                return [
                    (file_record(one, "")["sha256"], kind_by_name(one)) for one in expand(value)
                ]
            return describe(value)

        parts = [
            __version__,
            describe([self.traces, self.traces and self.traces.meta]),
            content(self.read_options | {"integration": None}),
            content(self.options),
            self.instruments,
            self.persistence is not None,
        ]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def row_for(job: Job, status: str, message: str = "", integration: int = 0) -> Row:
    """Return a row of the summary with no results in it."""
    results = {"archive": "", "model": "", "variability": np.nan, "chi2": np.nan}
    return {
        "input": text(job.paths[0]),
        "integration": integration,
        "status": status,
        **results,
        "message": message,
    }


def _existing(path: Path) -> Reduction | None:
    try:
        return Reduction.read(path)
    except (SutrError, OSError):
        return None


def _ramp_files(result: Reduction) -> list[dict[str, Any]]:
    return [record for record in result.provenance["inputs"] if record.get("role") == "ramp"]


def _destination(
    job: Job, suffix: str, output: Path, hashes: list[str]
) -> tuple[Path, Reduction | None]:
    """Return where the archive goes, never over that of another input, and what is there."""
    unique, plain = (output / f"{stem}{suffix}.asdf" for stem in (job.unique_stem, job.stem))
    if unique.exists():
        return unique, _existing(unique)
    old = _existing(plain) if plain.exists() else None
    records = [] if old is None else _ramp_files(old)
    same_place = any(record["path"] == text(job.paths[0]) for record in records)
    same_content = [record["sha256"] for record in records] == hashes
    if same_place or (
        (not job.shared and (same_content or not records)) and str(plain) not in job.paths
    ):
        return plain, old
    return unique, None


def _reduce(
    job: Job,
    settings: Settings,
    fingerprint: str,
    hashes: list[str],
    integration: int | None,
    history: list[Taken],
) -> Row:
    chosen = settings.read_options.get("integration") if integration is None else integration
    suffix = "" if chosen is None else f"_int{chosen:03d}"
    path, result = _destination(job, suffix, settings.output, hashes)
    reading: dict[str, Any] = settings.read_options | {"integration": chosen}
    options, parts, undated = settings.options, [fingerprint, hashes, chosen], False
    if settings.persistence is not None:
        start = start_of(job, reading)
        earlier = [] if start is None else still_glowing(history, start, settings.persistence)
        options, undated = options | {"previous": [str(one) for one in earlier]}, start is None
        parts.append([one.name for one in earlier])
    fingerprint = hashlib.sha256(json.dumps(parts).encode()).hexdigest()
    status = "skipped"
    if result is None and path.exists() and not settings.overwrite:
        raise SutrError(f"{text(path)} is damaged or no archive; pass --overwrite to replace it.")
    if result is None or settings.overwrite:
        del result
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            cube = RampCube.read(list(job.paths), **reading)
            result = ramp_process(cube, settings.traces, **options)
            if undated:
                doubt("The exposure has no date, so no persistence was subtracted.")
        del cube
        others = (text(warning.message) for warning in caught)  # such as astropy's
        result.warnings = list(dict.fromkeys([*result.warnings, *others]))
        for header in (result.image.meta, getattr(spectrum_arrays_of(result), "header", {})):
            note_doubts(header, result.warnings)
        result.provenance.update(fingerprint=fingerprint, warnings=list(result.warnings))
        settings.output.mkdir(parents=True, exist_ok=True)
        result.write(path, settings.overwrite)
        status = "reduced"
    if (curve := result.bvectors[0]).start is not None:
        history.append(Taken(path, curve.start + curve.intervals[-1, 1]))
    meta, message = result.image.meta, " ".join(result.warnings)
    if result.provenance.get("fingerprint") != fingerprint:
        status = "failed"
        message = (
            f"{text(job.paths[0])}: {text(path)} was made from other data or options, or by "
            "another version; pass --overwrite to replace it."
        )
    return row_for(job, status, message, chosen or 0) | {
        "archive": text(path.name),
        "model": result.model,
        "variability": meta.get("SUTRVAR", np.nan),
        "chi2": meta.get("SUTRCHI2", np.nan),
    }


def reduce_job(
    job: Job, settings: Settings, fingerprint: str, history: Sequence[Taken] = ()
) -> tuple[list[Row], list[Taken]]:
    """Reduce every integration of an exposure; a failure becomes a row, not an error.

    Also returns the ``history`` of the batch, with this exposure added.
    """
    history = list(history)
    hashes: list[str] = []

    def attempt(integration: int | None) -> list[Row]:
        try:
            with naming(job.paths[0]):
                hashes[:] = hashes or [file_record(path, "ramp")["sha256"] for path in job.paths]
                return [_reduce(job, settings, fingerprint, hashes, integration, history)]
        except SeveralIntegrations as several:
            count = several.count
        except Exception as error:
            message = one_line(error)
            if not isinstance(error, SutrError) and text(job.paths[0]) not in message:
                message = f"{text(job.paths[0])}: {message}"
            return [row_for(job, "failed", message, integration or 0)]
        return [row for k in range(count) for row in attempt(k)]

    with (
        _one_at_a_time,
        conf.set_temp("max_memory", settings.max_memory),
        conf.set_temp("threads", settings.threads),
    ):
        for entry in settings.instruments:
            if entry not in instruments.added():
                instruments.register_instrument(entry)
        return attempt(None), history

"""Running a batch, and its summary."""

import inspect
import os
import pathlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from ..core.detector import Detector
from ..core.persistence import Persistence
from ..core.traces import Traces
from ..io.exposures import Job, exposures_in
from ..io.files import atomic, kind_of, one_line, partial_pattern
from ..io.instruments import table as instruments
from ..steps.process import ramp_process
from ..support import arguments
from ..support.arguments import is_path
from ..support.config import conf
from ..support.exceptions import SutrError
from ..support.paths import local, matches
from ..support.provenance import text
from ..support.types import Meta, Path, Paths
from .history import Taken, in_time_order
from .worker import Row, Settings, reduce_job, row_for

if TYPE_CHECKING:
    from ccdproc import ImageFileCollection
    from distributed import Client

SUMMARY = "summary.ecsv"


def _absolute(options: dict[str, Any]) -> dict[str, Any]:
    """Spell out the paths among the options, since a worker has a folder of its own."""

    def spelled(value: Any) -> Any:
        if type(value) is dict:
            return _absolute(value)
        if type(value) is list and all(map(is_path, value)):
            return list(map(spelled, value))
        known = is_path(value) and any(map(os.path.isfile, matches(value)))
        return os.path.abspath(local(value)) if known else value

    words = ("model", "normalize", "instrument", "unit", "meta", "add_keyword")
    return {key: value if key in words else spelled(value) for key, value in options.items()}


def _on_dask(
    client: Any, jobs: list[Job], settings: Settings, fingerprint: str
) -> Iterator[tuple[Job, list[Row]]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise SutrError(
            "a scheduler needs Dask; install astro_sutr with its 'all' extra."
        ) from None
    if not isinstance(client, str) and not hasattr(client, "submit"):
        raise TypeError(f"client must be a Client or an address, not {type(client).__name__}.")
    if isinstance(client, str):
        with Client(client, set_as_default=False) as connected:
            yield from _on_dask(connected, jobs, settings, fingerprint)
        return
    # A task, unlike scattered data, is made again when the worker that holds it dies.
    shared = client.submit(_same, settings, pure=False)

    def rows_of(job: Job, future: Any) -> tuple[list[Row], list[Taken]]:
        try:
            return future.result()
        except Exception as error:  # Such as a file that killed every worker that tried it.
            return [row_for(job, "failed", f"{text(job.paths[0])}: {one_line(error)}")], []

    futures: dict[Any, Job] = {}
    history: list[Taken] = []
    try:
        for job in jobs:
            future = client.submit(reduce_job, job, shared, fingerprint, history, pure=False)
            futures[future] = job
            if settings.persistence is not None:  # Each exposure needs those before it.
                rows, later = rows_of(job, future)
                history = later or history
                yield futures.pop(future), rows
        for future in as_completed(futures, loop=client.loop):
            yield futures[future], rows_of(futures[future], future)[0]
    finally:
        client.cancel(list(futures))


def _here(jobs: list[Job], settings: Settings, fingerprint: str) -> Iterator[tuple[Job, list[Row]]]:
    history: list[Taken] = []
    for job in jobs:
        rows, history = reduce_job(job, settings, fingerprint, history)
        yield job, rows


def _law(options: dict[str, Any]) -> Persistence | None:
    """Return the law of persistence that a batch is to apply by itself."""
    detector = options.get("detector")
    if options.get("previous") is not None or (is_path(detector) and kind_of(detector) != "asdf"):
        return None
    return (
        None if detector is None else arguments.stored("detector", detector, Detector).persistence
    )


def _same(settings: Settings) -> Settings:
    return settings


def _write_summary(rows: list[Row], path: pathlib.Path) -> None:
    """Write the summary, keeping the rows of exposures from earlier batches."""
    inputs, earlier = {row["input"] for row in rows}, []
    if path.exists():
        try:
            table = Table.read(path.read_text("utf-8").split("\n"), format="ascii.ecsv").filled("")
            earlier = [
                {key: row[key] for key in rows[0]} for row in table if row["input"] not in inputs
            ]
        except (KeyError, TypeError, ValueError):
            raise SutrError(f"{text(path)}: this is not a summary of ours; move it away.") from None
    with atomic(path, overwrite=True) as partial, open(partial, "w", encoding="utf-8") as file:
        Table(earlier + rows).write(file, format="ascii.ecsv")


def _sweep(rows: list[Row], output: pathlib.Path) -> None:
    """Remove what a killed process left of the archives that are now whole."""
    prefixes = tuple(
        partial_pattern(pathlib.Path(row["archive"])) for row in rows if row["archive"]
    )
    for path in output.iterdir():
        if text(path.name).startswith(prefixes):
            path.unlink(missing_ok=True)


def reduce_files(
    files: "Path | Sequence[Paths] | ImageFileCollection",
    output: Path,
    traces: Traces | Path | None = None,
    *,
    read_options: Meta | None = None,
    client: "Client | str | None" = None,
    overwrite: bool = False,
    progress: bool = True,
    persistence: bool = True,
    **options: Any,
) -> Table:
    """Reduce many exposures, each to ``output/<stem>.asdf``.

    A file that fails does not stop the rest. An exposure whose archive was made
    from the same inputs and options is skipped. Inputs that share a stem get a
    suffix, and each integration of a file gets ``_int000`` and so on.

    Parameters
    ----------
    files : list, glob pattern or `~ccdproc.ImageFileCollection`
        The raw files. A list or pattern within the list can name the files of one
        exposure's reads; for a known instrument those are grouped by their names.
    output : path-like
        A folder, made if need be. It also gets ``summary.ecsv``.
    traces : `Traces` or path-like, optional
        The fibers, the same for all exposures.
    read_options : dict, optional
        Keywords for `RampCube.read`.
    client : `distributed.Client` or str, optional
        A Dask client, or a scheduler's address. Its workers must see the same
        files. By default the exposures are reduced here, one after another.
    overwrite : bool, optional
        Whether to reduce again and replace existing archives. Otherwise, one that
        was made with other options is kept and its exposure fails.
    progress : bool, optional
        Whether to show a progress bar on a terminal.
    persistence : bool, optional
        Whether to apply the law of persistence of a ``detector=``. The exposures are then
        reduced one at a time in the order of their dates, each with those of the batch that
        came before it as ``previous``.
    **options
        Keywords for `ramp_process`.

    Returns
    -------
    summary : `~astropy.table.Table`
        A row for each exposure: ``input``, ``integration``, ``status`` ("reduced",
        "skipped" or "failed"), ``archive``, ``model``, ``variability``, ``chi2`` (the
        median over its expected value) and ``message`` (the error, or any warnings).
    """
    from tqdm.auto import tqdm

    signature = inspect.signature(ramp_process)
    signature.bind(None, None, **options)
    for name, parameter in signature.parameters.items():  # Spelling out a default changes nothing.
        if (
            type(options.get(name)) is type(parameter.default)
            and options.get(name) == parameter.default
        ):
            options.pop(name, None)
    output = pathlib.Path(os.path.abspath(local(arguments.path("output", output))))
    if output.exists() and not output.is_dir():
        raise SutrError(f"{text(output)}: this is a file; give a folder for the archives.")
    reading = _absolute(dict(arguments.mapping("read_options", read_options)))
    traces = None if traces is None else arguments.stored("traces", traces, Traces)
    settings = Settings(
        output,
        traces,
        reading,
        _absolute(options),
        arguments.switch("overwrite", overwrite),
        instruments.added(),
        conf.max_memory,
        conf.threads,
        _law(_absolute(options)) if arguments.switch("persistence", persistence) else None,
    )
    jobs, fingerprint = exposures_in(files, reading.get("instrument")), settings.fingerprint()
    ordered = jobs if settings.persistence is None else list(in_time_order(jobs, reading))
    if client is None:
        results = _here(ordered, settings, fingerprint)
    else:
        results = _on_dask(client, ordered, settings, fingerprint)
    hidden = None if arguments.switch("progress", progress) and len(jobs) > 1 else True
    done = dict(iter(tqdm(results, total=len(jobs), unit="exposure", disable=hidden)))
    rows = [row for job in jobs for row in done[job]]
    if len(rows) > 1 or rows[0]["status"] != "failed":
        output.mkdir(parents=True, exist_ok=True)
        _sweep(rows, output)
        _write_summary(rows, output / SUMMARY)
    return Table(rows)

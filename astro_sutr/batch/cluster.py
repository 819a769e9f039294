"""Running a batch on Dask."""

from collections.abc import Iterator
from typing import Any

from ..io.exposures import Job
from ..io.files import one_line
from ..support.exceptions import SutrError
from ..support.provenance import text
from .history import Taken
from .rows import Rows, row_for
from .settings import Settings
from .worker import reduce_chips


def _same(settings: Settings) -> Settings:
    return settings


def _failed(jobs: list[Job], error: Exception) -> Rows:
    return {
        job: [row_for(job, "failed", f"{text(job.paths[0])}: {one_line(error)}")] for job in jobs
    }


def on_dask(client: Any, groups: list[list[Job]], settings: Settings) -> Iterator[Rows]:
    """Yield each exposure's rows as it ends."""
    try:
        from distributed import Client, KilledWorker, as_completed
    except ImportError:
        raise SutrError(
            "a scheduler needs Dask; install astro_sutr with its 'all' extra."
        ) from None
    if not isinstance(client, str) and not hasattr(client, "submit"):
        raise TypeError(f"client must be a Client or an address, not {type(client).__name__}.")
    if isinstance(client, str):
        with Client(client, set_as_default=False) as connected:
            yield from on_dask(connected, groups, settings)
        return
    # A task, unlike scattered data, is made again when the worker that holds it dies.
    shared, futures = client.submit(_same, settings, pure=False), {}
    history: list[Taken] = []

    def submit(jobs: list[Job]) -> Any:
        futures[future := client.submit(reduce_chips, jobs, shared, list(history), pure=False)] = (
            jobs
        )
        return future

    def alone(jobs: list[Job]) -> Iterator[Rows]:
        try:
            rows, history[:] = submit(jobs).result()
        except Exception as error:
            if not isinstance(error, KilledWorker) or len(jobs) == 1:
                yield _failed(jobs, error)
            else:
                for job in jobs:
                    yield from alone([job])
        else:
            yield rows

    # With persistence, each exposure needs those before it.
    in_turn, killed = list(groups) if settings.law else [], []
    try:
        for future in as_completed([] if in_turn else list(map(submit, groups)), loop=client.loop):
            try:
                rows = future.result()[0]
            except KilledWorker as error:
                killed.append((futures[future], error))
                continue
            except Exception as error:
                rows = _failed(futures[future], error)
            yield rows
        # Dask blames every task that was on a worker when it died, so each gets a turn alone.
        if len(killed) == len(futures) == len(groups[0]) == 1:
            yield _failed(*killed.pop())
        for jobs in in_turn + [jobs for jobs, _ in killed]:
            yield from alone(jobs)
    finally:
        client.cancel(list(futures))

"""Writing one exposure's archives while the next is fitted."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ..core.reduction import Reduction
from ..io.archive.files import write_archive
from ..io.exposures import Job
from ..io.files import one_line
from ..support.provenance import text
from .rows import Row, Rows, row_for

WORTHWHILE = 2**20  # pixels; a smaller archive is written before a thread would gain anything


class Overlap:
    """A thread that writes archives. An exposure has ``ended`` once all of its are written."""

    def __init__(self, ended: Callable[[Rows], None]) -> None:
        self._ended, self._pool = ended, ThreadPoolExecutor(1)
        self._writes: list[tuple[Job, Row, Future[None]]] = []
        self._rows: Rows = {}

    def write(self, job: Job, row: Row, result: Reduction, path: Path, overwrite: bool) -> None:
        """Begin to write an archive; if that fails, its ``row`` will say so."""
        self._writes.append((job, row, self._pool.submit(write_archive, result, path, overwrite)))

    def hold(self, rows: Rows) -> None:
        """Keep an exposure's rows until its archives are written."""
        self._rows = rows
        if not self._writes:
            self.settle()

    def settle(self) -> None:
        """Wait for the archives, and report the exposure that was held."""
        while self._writes:
            job, row, future = self._writes.pop(0)
            if (error := future.exception()) is not None:
                message = f"{text(job.paths[0])}: {one_line(error)}"
                row.update(row_for(job, "failed", message, row["integration"]))
        rows, self._rows = self._rows, {}
        if rows:
            self._ended(rows)

"""The rows of a batch's summary."""

from typing import Any

import numpy as np

from ..io.exposures import Job
from ..support.provenance import text

Row = dict[str, Any]
Rows = dict[Job, list[Row]]


def row_for(job: Job, status: str, message: str = "", integration: int = 0) -> Row:
    """Return a row of the summary with no results in it."""
    results = {"archive": "", "model": "", "variability": np.nan, "chi2": np.nan}
    return {
        "input": text(job.paths[0]),
        "integration": integration,
        "status": status,
        **results,
        "message": message,
        "failed_checks": "",
    }

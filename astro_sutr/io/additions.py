"""What files add to traces: wavelengths, a table of fibers, and a profile."""

from typing import Any

from ..core.traces import Traces, inputs_of
from ..support.arguments import is_path
from ..support.paths import local
from ..support.provenance import file_record
from .files import naming
from .instruments.apogee_traces import hermite_profile
from .tables.fibers import described_by
from .tables.wavelengths import read_wavelengths


def with_files(traces: Traces, files: dict[str, Any]) -> Traces:
    """Return traces with what each file holds, and with the files among their inputs."""
    for name, source in files.items():
        path = local(source) if is_path(source) else None
        if name == "fibers":
            traces = traces.replace(**described_by(source, traces))
        else:
            with naming(path):
                read = hermite_profile if name == "profile" else read_wavelengths
                found = read(path, traces)
                traces = traces.replace(**found if name == "profile" else {name: found})
        if path is not None:
            inputs_of(traces).append(file_record(path, name))
    return traces

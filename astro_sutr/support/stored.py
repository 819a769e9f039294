"""The way from a class's ``read`` and ``write`` methods to astropy's I/O registry."""

import os
from importlib import import_module
from typing import Any

from astropy.io import registry

from . import arguments
from .exceptions import SutrError
from .paths import local
from .provenance import text
from .working import within_memory


def _format(origin: str, cls: type, path: Any, format: str | None) -> str:
    # The readers and writers are plug-ins that register themselves, as in astropy.
    import_module("astro_sutr.io.formats")
    known = sorted(set(registry.get_formats(cls, origin.title())["Format"]))
    if format is not None:
        arguments.choice("format", format, known)
        return format
    found = registry.identify_format(origin, cls, path, None, [], {})
    if not found:
        raise SutrError(
            f"{text(path)}: cannot {origin} a {cls.__name__} in this file's format; "
            f"use a file name that ends in, or set format= to, one of: {', '.join(known)}."
        )
    return str(found[0])


@within_memory()
def read(cls: type, source: Any, format: str | None, **options: Any) -> Any:
    """Read an object of class ``cls``."""
    if isinstance(source, str | os.PathLike):
        source = local(source)
    return registry.read(cls, source, format=_format("read", cls, source, format), **options)


@within_memory()
def write(item: Any, path: Any, format: str | None, **options: Any) -> None:
    """Write an object."""
    path = local(arguments.path("path", path))
    options["overwrite"] = arguments.switch("overwrite", options["overwrite"])
    registry.write(item, path, format=_format("write", type(item), path, format), **options)

"""Using asdf without the other packages' plug-ins, where a file needs none of them.

asdf loads every installed plug-in on first use. With specutils installed that takes longer than
the fit of a whole chip. It has no public way to choose, so this fills in its lazy lists, and does
nothing if they are filled already or a release of asdf has other ones.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import entry_points
from typing import Any

from .extension import ROOT

PACKAGES = "astro_sutr", "asdf_standard", "asdf"
_CORE = "asdf", "ndarray", "software", "extension_metadata", "complex"
OWN_TAGS = (f"{ROOT}/", *(f"tag:stsci.edu:asdf/core/{name}-" for name in _CORE))


@cache
def _own() -> dict[str, Any]:
    from asdf.extension import ExtensionProxy
    from asdf.resource import ResourceManager, ResourceMappingProxy

    def loaded(group: str, proxy: Any) -> list[Any]:
        points = {point.name: point for point in entry_points(group=f"asdf.{group}")}
        return [
            proxy(one, package_name=point.dist.name, package_version=point.dist.version)
            for name in PACKAGES
            if (point := points.get(name)) is not None and point.dist is not None
            for one in point.load()()
        ]

    mappings = loaded("resource_mappings", ResourceMappingProxy)
    return {
        "_extensions": loaded("extensions", ExtensionProxy),
        "_resource_mappings": mappings,
        "_resource_manager": ResourceManager(mappings),
    }


@contextmanager
def configured(lean: bool) -> Iterator[Any]:
    """Yield a temporary configuration of asdf; if ``lean``, with only its plug-ins and ours."""
    import asdf

    with asdf.config_context() as config:
        lists = "_extensions", "_resource_mappings", "_resource_manager"
        if lean and all(vars(config).get(name, ()) is None for name in lists):
            vars(config).update(_own())
        yield config

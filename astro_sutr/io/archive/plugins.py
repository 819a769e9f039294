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
def _loaded(group: str, proxy: Any) -> list[Any]:
    points = {point.name: point for point in entry_points(group=f"asdf.{group}")}
    return [
        proxy(one, package_name=point.dist.name, package_version=point.dist.version)
        for name in PACKAGES
        if (point := points.get(name)) is not None and point.dist is not None
        for one in point.load()()
    ]


@contextmanager
def configured(lean: bool) -> Iterator[Any]:
    """Yield a temporary configuration of asdf; if ``lean``, with only its plug-ins and ours."""
    import asdf
    from asdf.extension import ExtensionProxy
    from asdf.resource import ResourceMappingProxy

    with asdf.config_context() as config:
        own = vars(config)
        if lean and own.get("_extensions", ()) is own.get("_resource_mappings", ()) is None:
            # In this order, since an extension reads its manifest from the resources.
            own["_resource_mappings"] = _loaded("resource_mappings", ResourceMappingProxy)
            own["_extensions"] = _loaded("extensions", ExtensionProxy)
        yield config

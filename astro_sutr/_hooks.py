"""Telling specutils of our files once it is loaded, without loading it: that takes seconds."""

import sys
from importlib import import_module
from importlib.util import find_spec
from typing import Any

LOADERS = f"{__package__}.io.export.loaders"


class _AfterSpecutils:
    """A finder that steps aside, and registers the loaders when specutils has been run."""

    _searching = False

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "specutils" or self._searching:
            return None
        self._searching = True
        try:
            spec: Any = find_spec(name)
        finally:
            self._searching = False
        if spec is not None and spec.loader is not None:
            run = spec.loader.exec_module

            def run_and_register(module: Any) -> None:
                run(module)
                import_module(LOADERS)

            spec.loader.exec_module = run_and_register
        return spec


def register_with_specutils() -> None:
    """Register now if specutils is loaded, and else when it is."""
    if hasattr(sys.modules.get("specutils"), "SpectrumList"):
        import_module(LOADERS)
    else:
        sys.meta_path.insert(0, _AfterSpecutils())

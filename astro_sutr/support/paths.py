"""Paths as the file system spells them. No character of one that exists is special."""

import glob
import os
import re
from pathlib import Path

FIELD = re.compile(r"\{([A-Za-z][\w-]*)\}")  # in a batch's path, for a keyword of each exposure


def local(path: str | os.PathLike[str]) -> str:
    """Return a path that no library can take for a URL or a home folder.

    A leading ``~`` is the home folder, unless something here has that very name.
    """
    name = os.fspath(path)
    if not name.startswith("~"):
        return name
    if os.path.lexists(Path(name).parts[0]):
        return os.path.join(os.curdir, name)
    return os.path.expanduser(name)


def matches(pattern: str | os.PathLike[str]) -> list[str]:
    """Return the file of this name, or else those that it matches as a glob pattern."""
    name = local(pattern)
    if os.path.exists(name):
        return [name]
    for folder in Path(name).parents:
        if folder.is_dir():  # Brackets in its name are no pattern.
            found = glob.glob(os.fspath(Path(name).relative_to(folder)), root_dir=folder)
            return [os.fspath(folder / one) for one in found]
    return []


def is_template(value: object) -> bool:
    """Say whether a path has a `FIELD` that is no part of an existing name."""
    if not isinstance(value, str | os.PathLike):
        return False
    path = Path(local(value))
    return any(FIELD.search(one.name) and not os.path.lexists(one) for one in (path, *path.parents))


def examples(path: str | os.PathLike[str]) -> list[str]:
    """Return the files that a path, a pattern or a template may stand for."""
    pattern = FIELD.sub("*", os.fspath(path)) if is_template(path) else path
    return sorted(filter(os.path.isfile, matches(pattern)))

"""Messages that were written for Python, in the command line's words."""

import re
from functools import cache

from .parser import build_parsers

_NAMES = {
    "conf.max_memory": "--max-memory",
    "conf.threads": "--threads",
    "correct_linearity": "--linearity",
    "subtract_reference": "--reference",
    "subtract_stripes": "--stripes",
    "subtract_dark": "--dark",
    "drop_reads": "--drop",
    "measure_read_noise": "--read-noise measure",
    "register_instrument": "--instruments",
    "calibrate_detector": "astro-sutr calibrate",
    "find_traces": "astro-sutr traces",
    "ramp_process": "astro-sutr reduce",
    "Reduction.write": "astro-sutr reduce",
    "dispersion_axis": "--vertical",
}
_WORD = r"(?<![^\s(])"  # Not within a file's name.
_KEYWORD = re.compile(_WORD + r"([a-z_]+)=(?:'(\w+)'|(True|False))?(?=[\s.,;:)]|$)")
_NAME = re.compile(_WORD + r"([A-Za-z]+[._][a-z_]+)(?=[\s,;)]|\.(?:\s|$)|$)")
_ALREADY = re.compile(_WORD + r"[\w.]+(?:=\S*|\(\S*\)|_\w+)((?: in \S+)?) \((--[^)]*)\)")


@cache
def _options() -> set[str]:
    usages = (parser.format_usage() for parser in build_parsers().values())
    return {name for usage in usages for name in re.findall(r"--[\w-]+", usage)}


def _option(name: str) -> str | None:
    option = "--" + name.replace("_", "-")
    return option if option in _options() else None


def _keyword(match: re.Match[str]) -> str:
    name, word, switch = match.groups()
    option = _option(f"no_{name}" if switch == "False" else name)
    return match[0] if option is None else option + (f" {word}" if word else "")


def for_terminal(message: str) -> str:
    """Name options in place of keywords, functions and settings."""
    message = _KEYWORD.sub(_keyword, _ALREADY.sub(r"\2\1", message))
    return _NAME.sub(lambda match: _NAMES.get(match[1]) or _option(match[1]) or match[1], message)

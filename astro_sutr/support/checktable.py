"""The outcomes of checks, and their forms: a table, header cards and an input's record."""

import re
from collections.abc import Iterable, Mapping, MutableMapping, Sequence
from itertools import zip_longest
from math import isfinite, nan
from typing import Any, NamedTuple

import numpy as np
from astropy.table import QTable, Table

from . import arguments
from .codes import OTHER
from .exceptions import SutrError
from .provenance import Record, text


class Row(NamedTuple):
    """The outcome of one check. The message of a failure is its warning."""

    code: str
    value: float
    limit: float
    passed: bool
    message: str


def failure(message: str, code: str = OTHER, value: float = nan) -> Row:
    """Return the row of a warning whose limit is not known."""
    return Row(code, value, nan, False, message)


def failures(rows: Iterable[Row]) -> list[Row]:
    """Return the rows that failed."""
    return [row for row in rows if not row.passed]


def merged(rows: Sequence[Row]) -> list[Row]:
    """Return each warning once, and the last outcome of each check that never failed."""
    failed, kept = {row.code for row in failures(rows)}, {}
    for row in rows:
        if row.passed and row.code not in failed:
            kept[True, row.code] = row
        elif not row.passed:
            kept.setdefault((False, row.message), row)
    return list(kept.values())


def to_table(rows: Sequence[Row]) -> QTable:
    """Return rows as the table that users get."""
    kinds = str, float, float, bool, str
    columns: list[np.ndarray] = [
        np.array([row[k] for row in rows], kind) for k, kind in enumerate(kinds)
    ]
    table = QTable(columns, names=Row._fields)
    table["value"].format = table["limit"].format = ".4g"
    return table


def from_table(name: str, table: Any) -> list[Row]:
    """Return the rows of a table, in which a file may have masked the NaNs and the empty text."""
    arguments.instance(name, table, Table)
    if absent := [column for column in Row._fields if column not in table.colnames]:
        raise SutrError(f"{name} lacks {', '.join(absent)}; give it the columns {Row._fields}.")
    codes, messages = (
        ["" if item is None else text(item) for item in table[key].tolist()]
        for key in ("code", "message")
    )
    values, limits = (
        arguments.numbers(f"the {key} column of {name}", table[key]) for key in ("value", "limit")
    )
    if values.ndim != 1 or limits.ndim != 1:
        raise SutrError(f"{name} must have one value and one limit in each row.")
    passed = arguments.marks(f"the passed column of {name}", table["passed"], len(table), "rows")
    columns = codes, values.tolist(), limits.tolist(), passed.tolist(), messages
    rows = [Row(*row) for row in zip(*columns, strict=True)]
    if not all(row.code and (row.passed or row.message) for row in rows):
        raise SutrError(f"{name} must have a code in each row, and a message in each that failed.")
    return rows


def to_header(meta: MutableMapping[str, Any], rows: Sequence[Row]) -> None:
    """Put the warnings and their codes in a header, in place of any that it has."""
    for key in [key for key in meta if re.fullmatch(r"SUTR[WC]\d{3}", str(key))]:
        del meta[key]
    meta["SUTRWARN"] = len(failures(rows))
    for k, row in enumerate(failures(rows), start=1):
        meta.update({f"SUTRW{k:03d}": row.message, f"SUTRC{k:03d}": row.code})


def from_header(meta: Mapping[str, Any]) -> list[Row]:
    """Return the warnings of a header; an older one has no codes."""
    numbers = range(1, meta.get("SUTRWARN", 0) + 1)
    return [failure(meta[f"SUTRW{k:03d}"], meta.get(f"SUTRC{k:03d}", OTHER)) for k in numbers]


def to_record(rows: Sequence[Row]) -> Record:
    """Return the warnings as plain data, for the record of an input file."""
    rows = failures(rows)
    return {
        "warnings": [row.message for row in rows],
        "warning_codes": [row.code for row in rows],
        "warning_values": [row.value if isfinite(row.value) else None for row in rows],
    }


def from_record(record: Record) -> list[Row]:
    """Return the warnings from reading an input file; an older record has only their text."""
    lists = (record.get(key, []) for key in ("warnings", "warning_codes", "warning_values"))
    return [
        failure(message, code or OTHER, nan if value is None else value)
        for message, code, value in zip_longest(*lists)
        if message is not None
    ]

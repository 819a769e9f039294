"""What holds while a step computes."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..kernels.pool import serial_blas
from .exceptions import SutrError, SutrMemoryError


@contextmanager
def within_memory() -> Iterator[None]:
    """Give a lack of memory its cure."""
    try:
        yield
    except MemoryError as error:
        if isinstance(error, SutrError):
            raise
        raise SutrMemoryError(
            f"there is not enough memory ({str(error).rstrip('.') or 'none is left'}); lower "
            "conf.max_memory and conf.threads, or reduce fewer reads or a part of the frame."
        ) from error


@contextmanager
def working() -> Iterator[None]:
    """Keep the libraries to one thread, as ours run side by side, and explain a lack of memory."""
    with serial_blas(), within_memory():
        yield

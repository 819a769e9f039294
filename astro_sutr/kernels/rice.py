"""Decoding of Rice-compressed FITS tiles (FITS standard 4.0, section 10.4.1).

astropy decodes these too, but tile by tile under the GIL, so it cannot use threads.
"""

import numpy as np

from .jit import kernel

_LEADING_ZEROS = np.array([8 - value.bit_length() for value in range(256)], np.int64)


@kernel
def decode_rows(
    heap: np.ndarray, descriptors: np.ndarray, block: int, bytepix: int, out: np.ndarray
) -> bool:
    """Decode one tile into each row of the int32 ``out``; return False on damage.

    ``descriptors`` (rows, 2) holds each tile's length and offset in ``heap``, all
    inside it. ``bytepix`` is 2 or 4. Values of 2 bytes come back signed.
    """
    bits = 8 * bytepix
    code_bits, raw_code = (4, 14) if bytepix == 2 else (5, 25)
    size = len(heap)
    for row in range(len(out)):
        at = descriptors[row, 1]
        end = at + descriptors[row, 0]
        if end - at < bytepix:
            return False
        value = 0
        for _ in range(bytepix):
            value = (value << 8) | heap[at]
            at += 1
        target, buffer, held, split = out[row], 0, 0, 0
        left = 0
        for i in range(len(target)):
            # `buffer` keeps `held` unread bits. Bytes past the end read as ones,
            # which ends any run of zeros; the overrun is caught below.
            while held < 48:
                buffer = (buffer << 8) | (heap[np.uint64(at)] if at < size else 255)
                at += 1
                held += 8
            if left == 0:
                held -= code_bits
                split = ((buffer >> held) & ((1 << code_bits) - 1)) - 1
                left = block
                if split > raw_code:
                    return False
            left -= 1
            if split < 0:
                code = 0
            elif split == raw_code:
                held -= bits
                code = (buffer >> held) & ((1 << bits) - 1)
            else:
                zeros = 0
                while True:
                    leading = _LEADING_ZEROS[(buffer >> (held - 8)) & 255]
                    zeros += leading
                    if leading < 8:
                        break
                    buffer = (buffer << 8) | (heap[np.uint64(at)] if at < size else 255)
                    at += 1
                held -= leading + 1 + split
                code = (zeros << split) | ((buffer >> held) & ((1 << split) - 1))
            value += (code >> 1) ^ -(code & 1)
            target[i] = (value << (64 - bits)) >> (64 - bits)
        if at - held // 8 != end:
            return False
    return True

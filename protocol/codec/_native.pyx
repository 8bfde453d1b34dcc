# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True, initializedcheck=False
"""The codec's native core. Its parts form one module so that the compiler can inline across them."""

cimport cython
from libc.stdint cimport uint8_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free, realloc
from libc.string cimport memcpy, memset

import secrets

import numpy as np


cdef extern from "xor.h" nogil:
    const char *xor_choose(int widest)
    void xor_sources(uint8_t *target, const uint8_t **sources, size_t count, size_t size)
    void prefetch_symbol(const uint8_t *symbol)
    void fault_in(uint8_t *memory, size_t size)


cdef extern from * nogil:
    int lowest_bit "__builtin_ctzll"(uint64_t word)


cdef uint32_t NONE = 0xFFFFFFFFU


cdef void *zeroed(size_t count, size_t size) except NULL nogil:
    cdef void *memory = calloc(count + 1, size)
    if memory == NULL:
        with gil:
            raise MemoryError()
    return memory


cdef void *resized(void *memory, size_t count, size_t size) except NULL nogil:
    memory = realloc(memory, (count + 1) * size)
    if memory == NULL:
        with gil:
            raise MemoryError()
    return memory


def blank_symbols(count, symbol_size):
    """Uninitialised rows that start on a cache line, since a vector that straddles two costs two loads."""
    memory = np.empty(count * symbol_size + 64, np.uint8)
    cdef uint8_t[::1] view = memory
    if 1 << 18 <= view.shape[0] < 1 << 22:  # for more, NumPy asks for huge pages
        fault_in(&view[0], view.shape[0])
    return memory[-<size_t>&view[0] % 64 :][: count * symbol_size].reshape(count, symbol_size)


def choose_xor(int widest=64):
    """Picks the widest XOR, of at most that many bytes, that this processor runs, and returns its name."""
    return xor_choose(widest).decode()


choose_xor()

include "code.pxi"
include "encode.pxi"
include "id_set.pxi"
include "components.pxi"
include "elimination.pxi"
include "ripple.pxi"
include "solve.pxi"

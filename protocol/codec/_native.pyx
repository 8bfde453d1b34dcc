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

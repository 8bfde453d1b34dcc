# Gauss-Jordan elimination over the inactive variables, on bits alone, one row at a time.

cdef inline void xor_words(uint64_t *target, const uint64_t *source, size_t words) noexcept nogil:
    cdef size_t word
    for word in range(words):
        target[word] ^= source[word]


cdef inline bint has_bit(const uint64_t *bits, uint32_t bit) noexcept nogil:
    return bits[bit >> 6] >> (bit & 63) & 1


cdef inline void set_bit(uint64_t *bits, uint32_t bit) noexcept nogil:
    bits[bit >> 6] |= 1ULL << (bit & 63)


cdef inline uint32_t first_bit(const uint64_t *bits, size_t words) noexcept nogil:
    cdef size_t word
    for word in range(words):
        if bits[word]:
            return 64 * word + lowest_bit(bits[word])
    return NONE


@cython.final
@cython.internal
cdef class Elimination:
    """Keeps the independent rows in reduced echelon form, each beside the kept rows that sum to it.

        | inactive variables | kept rows |      at full rank:   | I | inverse |
    """

    cdef uint32_t columns, words, rank
    cdef uint64_t *terms  # for each variable, the inactive variables that its value depends on
    cdef uint64_t *echelon  # indexed by leading column; one more line holds the candidate
    cdef uint32_t *kept_rows

    def __cinit__(self, uint32_t variables, uint32_t columns):
        self.columns = columns
        self.words = (columns + 63) // 64
        self.terms = <uint64_t *>zeroed(<size_t>variables * self.words, sizeof(uint64_t))
        self.echelon = <uint64_t *>zeroed(<size_t>(columns + 1) * 2 * self.words, sizeof(uint64_t))
        self.kept_rows = <uint32_t *>zeroed(columns, sizeof(uint32_t))

    def __dealloc__(self):
        free(self.terms)
        free(self.echelon)
        free(self.kept_rows)

    cdef inline uint64_t *terms_of(self, uint32_t variable) noexcept nogil:
        return self.terms + <size_t>variable * self.words

    cdef inline uint64_t *line(self, uint32_t column) noexcept nogil:
        return self.echelon + <size_t>column * 2 * self.words

    cdef void express(self, uint32_t variable, const uint32_t *members, uint32_t count) noexcept nogil:
        """Writes `variable` in terms of the inactive ones, by the row that solved it."""
        cdef uint32_t index
        for index in range(count):
            if members[index] != variable:
                xor_words(self.terms_of(variable), self.terms_of(members[index]), self.words)

    cdef void offer(self, uint32_t row, const uint32_t *members, uint32_t count) noexcept nogil:
        """Keeps the row if it raises the rank."""
        cdef uint64_t *candidate = self.line(self.columns)
        cdef uint32_t index, column, leading
        memset(candidate, 0, 2 * self.words * sizeof(uint64_t))
        for index in range(count):
            xor_words(candidate, self.terms_of(members[index]), self.words)
        if first_bit(candidate, self.words) == NONE:
            return
        for column in range(self.columns):
            if has_bit(candidate, column):
                xor_words(candidate, self.line(column), 2 * self.words)
        leading = first_bit(candidate, self.words)
        if leading == NONE:
            return
        set_bit(candidate + self.words, self.rank)
        for column in range(self.columns):
            if column == leading or has_bit(self.line(column), leading):
                xor_words(self.line(column), candidate, 2 * self.words)
        self.kept_rows[self.rank] = row
        self.rank += 1

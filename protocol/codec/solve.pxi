# Payloads at the receiver: touched once the graph is complete, in the order that it found.

@cython.final
@cython.internal
cdef class Substitution:
    """One run over a complete graph. With a symbol size of 0 it only counts XORs."""

    cdef Graph graph
    cdef const uint8_t *symbols
    cdef uint8_t *values
    cdef uint8_t *remainders  # of the kept rows, once all but the inactive variables are taken out
    cdef const uint8_t **sources
    cdef size_t symbol_size
    cdef uint64_t xors

    def __cinit__(self, Graph graph, size_t symbol_size):
        if not graph.complete:
            raise ValueError("the block is not complete")
        self.graph = graph
        self.symbol_size = symbol_size
        self.remainders = <uint8_t *>resized(NULL, graph.inactivations * symbol_size, 1)
        self.sources = <const uint8_t **>zeroed(graph.code.widest_row + graph.inactivations, sizeof(void *))

    def __dealloc__(self):
        free(self.remainders)
        free(self.sources)

    cdef inline uint8_t *value(self, uint32_t variable) noexcept nogil:
        return self.values + variable * self.symbol_size

    cdef inline const uint8_t *symbol(self, uint32_t row) noexcept nogil:
        return self.symbols + (row - self.graph.code.check_count) * self.symbol_size

    cdef inline void write_sum(self, uint8_t *target, uint32_t count) noexcept nogil:
        self.xors += count - 1 if count else 0
        if self.symbol_size:
            xor_sources(target, self.sources, count, self.symbol_size)

    cdef void sum_row(self, uint8_t *target, uint32_t row, uint32_t omit, bint with_inactive) noexcept nogil:
        cdef const uint32_t *members = self.graph.members_of(row)
        cdef uint32_t index, count = 0
        if row >= self.graph.code.check_count:
            self.sources[0] = self.symbol(row)
            count = 1
        for index in range(self.graph.width_of(row)):
            self.sources[count] = self.value(members[index])
            count += members[index] != omit and (
                with_inactive or self.graph.variables[members[index]].solved_by != INACTIVE
            )
        self.write_sum(target, count)

    cdef void substitute(self, bint with_inactive) noexcept nogil:
        """First with the inactive variables as zero; then, once they are known, again where they matter."""
        cdef uint32_t position, variable, row
        for position in range(self.graph.solved):
            variable = self.graph.order[position]
            row = self.graph.variables[variable].solved_by
            if row != INACTIVE and (not with_inactive or self.depends_on_inactive(variable)):
                self.sum_row(self.value(variable), row, variable, with_inactive)

    cdef inline bint depends_on_inactive(self, uint32_t variable) noexcept nogil:
        return first_bit(self.graph.elimination.terms_of(variable), self.graph.elimination.words) != NONE

    cdef void solve_inactive(self) noexcept nogil:
        cdef uint32_t kept, position, count, column = 0
        cdef const uint64_t *inverse
        for kept in range(self.graph.inactivations):
            self.sum_row(
                self.remainders + kept * self.symbol_size, self.graph.elimination.kept_rows[kept], NONE, False
            )
        for position in range(self.graph.solved):
            if self.graph.variables[self.graph.order[position]].solved_by != INACTIVE:
                continue
            inverse = self.graph.elimination.line(column) + self.graph.elimination.words
            count = 0
            for kept in range(self.graph.inactivations):
                self.sources[count] = self.remainders + kept * self.symbol_size
                count += has_bit(inverse, kept)
            self.write_sum(self.value(self.graph.order[position]), count)
            column += 1

    cdef void run(self) noexcept nogil:
        self.substitute(False)
        if self.graph.inactivations:
            self.solve_inactive()
            self.substitute(True)


def solve(Graph graph not None, const uint8_t[:, ::1] symbols not None, uint8_t[:, ::1] values not None):
    """Writes every variable to `values`, given the payloads in the order that the graph took them."""
    if symbols.shape[0] < graph.symbols_used or values.shape[0] != graph.code.variables:
        raise ValueError("symbols or values have too few rows for this graph")
    if symbols.shape[1] != values.shape[1]:
        raise ValueError("symbols and values differ in symbol size")
    cdef Substitution substitution = Substitution(graph, symbols.shape[1])
    substitution.symbols = &symbols[0, 0]
    substitution.values = &values[0, 0]
    with nogil:
        substitution.run()


def count_xors(Graph graph not None):
    """How many XORs of two symbols `solve` does for this graph."""
    cdef Substitution substitution = Substitution(graph, 0)
    substitution.symbols = substitution.values = substitution.remainders
    with nogil:
        substitution.run()
    return substitution.xors

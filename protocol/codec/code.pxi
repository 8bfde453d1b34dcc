# Which variables each equation joins. Everything here is wire format (docs/protocol.md).
#
# Variables are numbered so that a block's bytes are its first K variables:
#
#   | k intermediate | k_a A-variables | n - k intermediate parity | n_a - k_a A parity |

cdef enum:
    DEGREE_LIMIT = 1024
    WEIGHT_LIMIT = 32
    VARIABLE_LIMIT = 1 << 21


cdef inline uint32_t draw(uint64_t *state) noexcept nogil:
    """The high half of SplitMix64's next output."""
    state[0] += 0x9E3779B97F4A7C15ULL
    cdef uint64_t mixed = state[0]
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9ULL
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBULL
    return (mixed ^ (mixed >> 31)) >> 32


cdef inline uint32_t draw_below(uint64_t *state, uint32_t bound) noexcept nogil:
    return (<uint64_t>draw(state) * bound) >> 32


cdef inline bint contains(const uint32_t *values, uint32_t count, uint32_t value) noexcept nogil:
    cdef uint32_t index, matches = 0
    for index in range(count):
        matches |= values[index] == value
    return matches


cdef struct Degree:
    uint64_t below  # chosen by the first draw under this
    uint32_t degree
    bint annotated


cdef struct OuterCode:
    uint32_t first_source
    uint32_t sources
    uint32_t first_check
    uint32_t checks
    uint32_t weight
    bint avoids_twins


cdef bint is_twin(const uint32_t *hand, uint32_t weight, const uint32_t **hands, size_t slots) noexcept nogil:
    """Looks for the same checks, in any order, in the hash table `hands`. If they are new, it adds them."""
    cdef uint64_t state, mixed = 0
    cdef uint32_t held, shared
    for held in range(weight):
        state = hand[held]
        mixed += draw(&state)
    while hands[mixed & (slots - 1)] != NULL:
        shared = 0
        for held in range(weight):
            shared += contains(hands[mixed & (slots - 1)], weight, hand[held])
        if shared == weight:
            return True
        mixed += 1
    hands[mixed & (slots - 1)] = hand
    return False


cdef int deal_checks(OuterCode outer, uint64_t state, uint32_t *dealt) except -1 nogil:
    """Deals `weight` different checks to each source, from a deck that is reshuffled when it runs out."""
    cdef uint32_t *deck = <uint32_t *>zeroed(outer.checks, sizeof(uint32_t))
    cdef uint32_t card, held, source = 0, top = 0
    cdef size_t slots = 1
    cdef bint second_try = False
    while outer.avoids_twins and slots < 4 * outer.sources:
        slots *= 2
    cdef const uint32_t **hands = <const uint32_t **>zeroed(slots, sizeof(void *))
    for card in range(outer.checks):
        deck[card] = outer.first_check + card
    while source < outer.sources:
        for held in range(outer.weight):
            card = top + draw_below(&state, outer.checks - top)
            while contains(dealt, held, deck[card]):
                card = top + draw_below(&state, outer.checks - top)
            deck[top], deck[card] = deck[card], deck[top]
            dealt[held] = deck[top]
            top = top + 1 if top + 1 < outer.checks else 0
        second_try = outer.avoids_twins and is_twin(dealt, outer.weight, hands, slots) and not second_try
        if not second_try:
            source += 1
            dealt += outer.weight
    free(deck)
    free(hands)
    return 0


@cython.final
cdef class Sampler:
    """Draws an output symbol's variables. Once a block is precoded, a sender keeps only this of its code."""

    cdef uint32_t k, n, k_a, n_a, size
    cdef Degree *degrees

    def __cinit__(self, shape):
        cdef tuple table = tuple(shape.degrees)
        self.k, self.n, self.k_a, self.n_a = shape.k, shape.n, shape.k_a, shape.n_a
        if not (1 <= self.k <= self.n <= VARIABLE_LIMIT and self.k_a <= self.n_a <= VARIABLE_LIMIT):
            raise ValueError("a shape needs 1 <= k <= n and k_a <= n_a, with n and n_a at most 2**21")
        self.size = self.k + self.k_a
        if not table or table[len(table) - 1][0] != 1 << 32:
            raise ValueError("a degree table must end at 2**32")
        self.degrees = <Degree *>zeroed(len(table), sizeof(Degree))
        for index, (below, degree, annotated) in enumerate(table):
            if not 1 <= degree <= min(self.n, DEGREE_LIMIT) or (annotated and not self.n_a):
                raise ValueError(f"degree {degree} does not fit this shape")
            self.degrees[index] = Degree(below, degree, annotated)

    def __dealloc__(self):
        free(self.degrees)

    cdef uint32_t draw_neighbours(self, uint32_t symbol_id, uint32_t *chosen) noexcept nogil:
        """Writes an output symbol's variables, all different (Floyd's sampling), and returns their count."""
        cdef uint64_t state = <uint64_t>self.size << 32 | symbol_id
        cdef uint32_t index, last, pick = draw(&state)
        cdef const Degree *entry = self.degrees
        while pick >= entry.below:
            entry += 1
        for index in range(entry.degree):
            last = self.n - entry.degree + index
            pick = draw_below(&state, last + 1)
            chosen[index] = last if contains(chosen, index, pick) else pick
        for index in range(entry.degree):
            chosen[index] += self.k_a if chosen[index] >= self.k else 0
        if entry.annotated:
            pick = draw_below(&state, self.n_a)
            chosen[entry.degree] = pick + (self.k if pick < self.k_a else self.n)
        return entry.degree + entry.annotated


@cython.final
cdef class Code:
    """A shape's two outer codes and its degree table. Immutable, so threads may share one.

    Check `c` lists its sources, then the parity before it on the staircase, then its own parity K + c.
    """

    cdef readonly object shape
    cdef readonly uint32_t size, variables
    cdef uint32_t k, n, k_a, n_a, check_count, widest_row
    cdef readonly Sampler sampler
    cdef uint32_t *check_start
    cdef uint32_t *check_members

    def __cinit__(self, shape):
        self.shape = shape
        self.sampler = Sampler(shape)
        self.k, self.n, self.k_a, self.n_a = shape.k, shape.n, shape.k_a, shape.n_a
        self.size = self.k + self.k_a
        self.variables = self.n + self.n_a
        self.check_count = self.variables - self.size
        self.build_checks(
            OuterCode(0, self.k, 0, self.n - self.k, shape.weight, shape.avoids_twins),
            OuterCode(self.k, self.k_a, self.n - self.k, self.n_a - self.k_a, shape.weight_a, False),
        )

    def __dealloc__(self):
        free(self.check_start)
        free(self.check_members)

    cdef build_checks(self, OuterCode intermediate, OuterCode annotation):
        cdef OuterCode outer
        for outer in (intermediate, annotation):
            if outer.weight > min(outer.checks, WEIGHT_LIMIT):
                raise ValueError(f"column weight {outer.weight} is above 32 or the number of checks")
        cdef size_t edges = 2 * self.check_count + self.k * intermediate.weight + self.k_a * annotation.weight
        self.check_start = <uint32_t *>zeroed(self.check_count + 1, sizeof(uint32_t))
        self.check_members = <uint32_t *>zeroed(edges, sizeof(uint32_t))
        self.widest_row = DEGREE_LIMIT + 1
        with nogil:
            self.add_outer_code(intermediate, 0)
            self.add_outer_code(annotation, 1)

    cdef int add_outer_code(self, OuterCode outer, uint32_t number) except -1 nogil:
        cdef uint32_t edge, check, width, edges = outer.sources * outer.weight
        cdef uint32_t *dealt = <uint32_t *>zeroed(edges + self.check_count, sizeof(uint32_t))
        cdef uint32_t *cursor = dealt + edges
        try:
            deal_checks(outer, 1ULL << 63 | <uint64_t>self.size << 32 | number, dealt)
            for edge in range(edges):
                cursor[dealt[edge]] += 1
            for check in range(outer.first_check, outer.first_check + outer.checks):
                width = cursor[check] + (1 if check == outer.first_check else 2)
                self.widest_row = max(self.widest_row, width)
                cursor[check] = self.check_start[check]
                self.check_start[check + 1] = self.check_start[check] + width
                self.check_members[self.check_start[check + 1] - 1] = self.size + check
                if check != outer.first_check:
                    self.check_members[self.check_start[check + 1] - 2] = self.size + check - 1
            for edge in range(edges):
                self.check_members[cursor[dealt[edge]]] = outer.first_source + edge // outer.weight
                cursor[dealt[edge]] += 1
        finally:
            free(dealt)
        return 0

    cdef inline bint is_a_variable(self, uint32_t variable) noexcept nogil:
        return self.k <= variable < self.size or variable >= self.n + self.k_a

    def neighbours(self, uint32_t symbol_id):
        """The variables whose XOR is this output symbol; its A-variable, if it has one, comes last."""
        cdef uint32_t[DEGREE_LIMIT + 1] chosen
        cdef uint32_t count = self.sampler.draw_neighbours(symbol_id, chosen)
        return [chosen[index] for index in range(count)]

    def checks(self):
        """The rows of H, then those of H^(a), as lists of variables."""
        return [
            [self.check_members[edge] for edge in range(self.check_start[check], self.check_start[check + 1])]
            for check in range(self.check_count)
        ]

# The dual-ripple decoder (Section IV-B of the paper), on indices alone.

cdef uint32_t INACTIVE = 0xFFFFFFFEU

cdef enum:
    INTERMEDIATE = 0
    A_VARIABLES = 1
    EDGE_LIMIT = 1 << 30


cdef struct Row:
    uint32_t first_edge
    uint32_t unknowns
    uint32_t unknown_xor  # the XOR of its unknowns' numbers: with one left, that unknown
    uint32_t next_pair  # the list of rows that came down to two unknowns


cdef struct Link:
    uint32_t row
    uint32_t next


cdef struct Variable:
    uint32_t first_link  # the rows that wait for it
    uint32_t solved_by  # a row, INACTIVE, or NONE


cdef struct Ripple:
    uint32_t *variables  # solved, but not yet removed from their rows
    uint32_t size
    uint32_t recovered


def inactivation_limit(uint32_t size):
    """The most variables that a block of `size` symbols inactivates. Past it, more symbols must come."""
    return 256 + 16 * <uint32_t>(size ** 0.5)


@cython.final
cdef class Graph:
    """The equations of one block: the outer codes' checks, then one row for each symbol taken.

    Between calls both ripples are empty, and `order` lists each solved variable after all that its row needs.
    One thread at a time may use a graph.
    """

    cdef readonly Code code
    cdef readonly uint32_t symbols_used, inactivations
    cdef readonly bint complete
    cdef bint may_inactivate
    cdef uint32_t solved, row_count, row_capacity, edge_capacity, first_pair, most_inactivations
    cdef Row *rows
    cdef uint32_t *members  # each row's variables, from its first_edge on
    cdef Link *links  # parallel to members
    cdef Variable *variables
    cdef uint32_t *order
    cdef Ripple[2] ripples
    cdef Components components
    cdef Elimination elimination

    def __cinit__(self, Code code not None, bint inactivation):
        cdef uint32_t check, start
        self.code = code
        self.may_inactivate = inactivation
        self.most_inactivations = inactivation_limit(code.size)
        self.first_pair = NONE
        self.row_capacity = code.variables + 64
        self.rows = <Row *>zeroed(self.row_capacity, sizeof(Row))
        self.variables = <Variable *>zeroed(code.variables, sizeof(Variable))
        memset(self.variables, 0xFF, code.variables * sizeof(Variable))
        self.order = <uint32_t *>zeroed(code.variables, sizeof(uint32_t))
        self.ripples[INTERMEDIATE].variables = <uint32_t *>zeroed(code.n, sizeof(uint32_t))
        self.ripples[A_VARIABLES].variables = <uint32_t *>zeroed(code.n_a, sizeof(uint32_t))
        with nogil:
            self.reserve(code.check_start[code.check_count] + 6 * code.size)
            for check in range(code.check_count):
                start = code.check_start[check]
                self.add_row(code.check_members + start, code.check_start[check + 1] - start)

    def __dealloc__(self):
        free(self.rows)
        free(self.members)
        free(self.links)
        free(self.variables)
        free(self.order)
        free(self.ripples[INTERMEDIATE].variables)
        free(self.ripples[A_VARIABLES].variables)

    @property
    def intermediate_recovered(self):
        """How many of the n intermediate symbols have passed through their ripple."""
        return self.ripples[INTERMEDIATE].recovered

    @property
    def a_variables_recovered(self):
        """How many of the n_a A-variables have passed through theirs."""
        return self.ripples[A_VARIABLES].recovered

    def add(self, const uint32_t[::1] ids not None):
        """Takes symbols in order, up to the one that completes the block. Returns how many it took."""
        cdef uint32_t[DEGREE_LIMIT + 1] chosen
        cdef Py_ssize_t taken = 0
        with nogil:
            while taken < ids.shape[0] and not self.complete:
                self.take(chosen, self.code.sampler.draw_neighbours(ids[taken], chosen))
                taken += 1
        return taken

    def add_equation(self, variables):
        """Takes a symbol whose variables the caller names, as the paper's toy example does."""
        cdef const uint32_t[::1] chosen = np.array(sorted(set(variables)), np.uint32)
        if not 1 <= chosen.shape[0] <= DEGREE_LIMIT or chosen[chosen.shape[0] - 1] >= self.code.variables:
            raise ValueError("an equation joins 1 to 1,024 variables of this code")
        if not self.complete:
            self.take(&chosen[0], chosen.shape[0])

    cdef int take(self, const uint32_t *members, uint32_t count) except -1 nogil:
        self.add_row(members, count)
        self.symbols_used += 1
        if self.elimination is not None:
            self.elimination.offer(self.row_count - 1, members, count)
        else:
            if self.may_inactivate and self.symbols_used >= self.code.size:
                self.inactivate()
            if self.solved < self.code.variables:
                return 0
            if self.inactivations:
                self.start_elimination()
        self.complete = self.elimination is None or self.elimination.rank == self.inactivations
        return 0

    cdef inline uint32_t *members_of(self, uint32_t row) noexcept nogil:
        return self.members + self.rows[row].first_edge

    cdef inline uint32_t width_of(self, uint32_t row) noexcept nogil:
        return self.rows[row + 1].first_edge - self.rows[row].first_edge

    cdef int reserve(self, size_t edges) except -1 nogil:
        """Makes room for one more row, and for `edges` in all."""
        if self.row_count == self.row_capacity:
            self.rows = <Row *>resized(self.rows, 2 * self.row_capacity, sizeof(Row))
            self.row_capacity *= 2
        if edges > self.edge_capacity:
            if edges > EDGE_LIMIT:
                with gil:
                    raise MemoryError("the block's graph is past 2**30 edges")
            edges = max(edges, self.edge_capacity + self.edge_capacity // 4)
            self.members = <uint32_t *>resized(self.members, edges, sizeof(uint32_t))
            self.links = <Link *>resized(self.links, edges, sizeof(Link))
            self.edge_capacity = edges
        return 0

    cdef int add_row(self, const uint32_t *members, uint32_t count) except -1 nogil:
        cdef uint32_t index, number = self.row_count
        cdef Row row = Row(self.rows[number].first_edge, 0, 0, NONE)
        cdef Variable *variable
        self.reserve(row.first_edge + count)
        for index in range(count):
            self.members[row.first_edge + index] = members[index]
            variable = &self.variables[members[index]]
            if variable.solved_by == NONE:
                self.links[row.first_edge + index] = Link(number, variable.first_link)
                variable.first_link = row.first_edge + index
                row.unknowns += 1
                row.unknown_xor ^= members[index]
        self.rows[number] = row
        self.rows[number + 1].first_edge = row.first_edge + count
        self.row_count += 1
        self.review(number)
        self.run_ripples()
        return 0

    cdef inline void review(self, uint32_t number) noexcept nogil:
        cdef Row *row = &self.rows[number]
        if row.unknowns == 1:
            if self.variables[row.unknown_xor].solved_by == NONE:
                self.release(row.unknown_xor, number)
        elif row.unknowns == 2:
            row.next_pair = self.first_pair
            self.first_pair = number

    cdef inline void release(self, uint32_t variable, uint32_t solved_by) noexcept nogil:
        """Puts a variable into the ripple of its kind."""
        cdef Ripple *ripple = &self.ripples[self.code.is_a_variable(variable)]
        self.variables[variable].solved_by = solved_by
        self.order[self.solved] = variable
        self.solved += 1
        ripple.variables[ripple.recovered] = variable
        ripple.recovered += 1
        ripple.size += 1

    cdef void run_ripples(self) noexcept nogil:
        """Each ripple deletes edges until it is empty, which may refill the other."""
        while self.ripples[INTERMEDIATE].size or self.ripples[A_VARIABLES].size:
            self.drain(&self.ripples[INTERMEDIATE])
            self.drain(&self.ripples[A_VARIABLES])

    cdef inline void drain(self, Ripple *ripple) noexcept nogil:
        cdef uint32_t variable, edge, row
        while ripple.size:
            variable = ripple.variables[ripple.recovered - ripple.size]
            ripple.size -= 1
            edge = self.variables[variable].first_link
            while edge != NONE:
                row = self.links[edge].row
                edge = self.links[edge].next
                self.rows[row].unknowns -= 1
                self.rows[row].unknown_xor ^= variable
                self.review(row)

    cdef int inactivate(self) except -1 nogil:
        """Restarts the stalled ripples by treating chosen variables as known."""
        while self.solved < self.code.variables and self.inactivations < self.most_inactivations:
            if self.components is None:
                with gil:
                    self.components = Components(self.code.variables)
            self.release(self.best_to_inactivate(), INACTIVE)
            self.inactivations += 1
            self.run_ripples()
        return 0

    cdef uint32_t best_to_inactivate(self) noexcept nogil:
        cdef uint32_t variable, row
        while self.first_pair != NONE:
            row, self.first_pair = self.first_pair, self.rows[self.first_pair].next_pair
            if self.rows[row].unknowns == 2:
                variable = self.an_unknown_of(row)
                self.components.join(variable, variable ^ self.rows[row].unknown_xor)
        while True:
            variable = self.components.pop_largest()
            if variable == NONE:
                return self.unknown_of_lightest_row()
            if self.variables[variable].solved_by == NONE:
                return variable

    cdef inline uint32_t an_unknown_of(self, uint32_t row) noexcept nogil:
        cdef const uint32_t *member = self.members_of(row)
        while self.variables[member[0]].solved_by != NONE:
            member += 1
        return member[0]

    cdef uint32_t unknown_of_lightest_row(self) noexcept nogil:
        cdef uint32_t row, lightest = NONE, fewest = NONE, variable = 0
        for row in range(self.row_count):
            if 0 < self.rows[row].unknowns < fewest:
                lightest, fewest = row, self.rows[row].unknowns
                if fewest == 3:
                    break
        if lightest != NONE:
            return self.an_unknown_of(lightest)
        while self.variables[variable].solved_by != NONE:
            variable += 1
        return variable

    cdef int start_elimination(self) except -1 nogil:
        """Writes every variable in terms of the inactive ones; the unused rows then constrain those."""
        cdef uint32_t position, variable, row, column = 0
        with gil:
            self.elimination = Elimination(self.code.variables, self.inactivations)
            self.components = None
        for position in range(self.solved):
            variable = self.order[position]
            row = self.variables[variable].solved_by
            if row == INACTIVE:
                set_bit(self.elimination.terms_of(variable), column)
                column += 1
                continue
            self.rows[row].unknowns = NONE  # marks it as used
            if column:
                self.elimination.express(variable, self.members_of(row), self.width_of(row))
        # Backwards, because the checks come first and cost the most XORs.
        for row in reversed(range(self.row_count)):
            if self.rows[row].unknowns != NONE and self.elimination.rank < self.inactivations:
                self.elimination.offer(row, self.members_of(row), self.width_of(row))
        return 0

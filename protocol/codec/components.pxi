# Chooses the variable to inactivate.
#
# Rows with two unknowns join variables into components. Inactivating one variable releases its whole
# component, so the largest is the best choice, and a component never has to be split.

@cython.final
@cython.internal
cdef class Components:
    """Union-find, with a max-heap of (size, root) whose outdated entries are skipped when popped."""

    cdef uint32_t *parent
    cdef uint32_t *size
    cdef uint64_t *heap
    cdef uint32_t heap_size

    def __cinit__(self, uint32_t variables):
        cdef uint32_t variable
        self.parent = <uint32_t *>zeroed(variables, sizeof(uint32_t))
        self.size = <uint32_t *>zeroed(variables, sizeof(uint32_t))
        self.heap = <uint64_t *>zeroed(variables, sizeof(uint64_t))
        for variable in range(variables):
            self.parent[variable] = variable
            self.size[variable] = 1

    def __dealloc__(self):
        free(self.parent)
        free(self.size)
        free(self.heap)

    cdef inline uint32_t root(self, uint32_t variable) noexcept nogil:
        while self.parent[variable] != variable:
            self.parent[variable] = self.parent[self.parent[variable]]
            variable = self.parent[variable]
        return variable

    cdef void join(self, uint32_t first, uint32_t second) noexcept nogil:
        first, second = self.root(first), self.root(second)
        if first == second:
            return
        if self.size[first] < self.size[second]:
            first, second = second, first
        self.parent[second] = first
        self.size[first] += self.size[second]
        self.push(<uint64_t>self.size[first] << 32 | first)

    cdef inline void push(self, uint64_t entry) noexcept nogil:
        cdef uint32_t at = self.heap_size
        self.heap_size += 1
        while at and self.heap[(at - 1) // 2] < entry:
            self.heap[at] = self.heap[(at - 1) // 2]
            at = (at - 1) // 2
        self.heap[at] = entry

    cdef uint32_t pop_largest(self) noexcept nogil:
        """A member of the largest component not yet popped, which may be solved by now; or NONE."""
        if self.heap_size == 0:
            return NONE
        cdef uint32_t largest = <uint32_t>self.heap[0], at = 0, child = 1
        self.heap_size -= 1
        cdef uint64_t entry = self.heap[self.heap_size]
        while child < self.heap_size:
            child += child + 1 < self.heap_size and self.heap[child + 1] > self.heap[child]
            if self.heap[child] <= entry:
                break
            self.heap[at] = self.heap[child]
            at, child = child, 2 * child + 1
        self.heap[at] = entry
        return largest

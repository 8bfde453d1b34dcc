# Which symbol ids a block has seen.

# Secret, so that a sender cannot choose ids that collide.
cdef uint64_t ID_MULTIPLIER = secrets.randbits(64) | 1


@cython.final
cdef class IdSet:
    """An open-addressing set of 32-bit ids, at most three quarters full. Zero marks a free slot."""

    cdef uint32_t *slots
    cdef size_t capacity, count
    cdef bint has_zero

    def __dealloc__(self):
        free(self.slots)

    cdef bint insert(self, uint32_t symbol_id) noexcept nogil:
        cdef uint64_t mixed = symbol_id * ID_MULTIPLIER
        cdef size_t slot = ((mixed ^ mixed >> 32) * ID_MULTIPLIER >> 32) & (self.capacity - 1)
        if symbol_id == 0:
            self.has_zero, fresh = True, not self.has_zero
            return fresh
        while self.slots[slot]:
            if self.slots[slot] == symbol_id:
                return False
            slot = (slot + 1) & (self.capacity - 1)
        self.slots[slot] = symbol_id
        return True

    cdef int reserve(self, size_t count) except -1:
        cdef size_t slot, old_capacity = self.capacity, capacity = max(self.capacity, 16)
        cdef uint32_t *old = self.slots
        while 4 * count > 3 * capacity:
            capacity *= 2
        if capacity != old_capacity:
            self.slots = <uint32_t *>zeroed(capacity, sizeof(uint32_t))
            self.capacity = capacity
            for slot in range(old_capacity):
                if old[slot]:
                    self.insert(old[slot])
            free(old)
        return 0

    def admit(self, const uint32_t[::1] ids not None, Py_ssize_t most=1 << 30):
        """Adds new ids, `most` at most, and returns their positions."""
        positions = np.empty(ids.shape[0], np.intp)
        cdef Py_ssize_t[::1] fresh = positions
        cdef Py_ssize_t index, found = 0
        self.reserve(self.count + min(ids.shape[0], most))
        for index in range(ids.shape[0]):
            if found < most and self.insert(ids[index]):
                fresh[found] = index
                found += 1
        self.count += found
        return positions[:found]

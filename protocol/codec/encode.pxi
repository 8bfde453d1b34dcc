# Payloads at the sender: the outer codes' parity, then output symbols.

cdef struct Precoded:
    # The first `whole` variables lie in the caller's data; the padded last symbol and the parity in `tail`.
    const uint8_t *data
    const uint8_t *tail
    uint32_t whole
    size_t symbol_size
    void *sampler


cdef inline const uint8_t *value_of(const Precoded *block, uint32_t variable) noexcept nogil:
    if variable < block.whole:
        return block.data + variable * block.symbol_size
    return block.tail + (variable - block.whole) * block.symbol_size


def tail_size(Sampler sampler not None, size_t data_size, size_t symbol_size):
    """Bytes that `precode` writes: the padded last symbol, if the data ends inside one, and the parity."""
    if symbol_size == 0 or max(1, (data_size + symbol_size - 1) // symbol_size) != sampler.size:
        raise ValueError(f"{data_size} bytes are not {sampler.size} symbols of {symbol_size} bytes")
    return (sampler.n + sampler.n_a - data_size // symbol_size) * symbol_size


cdef Precoded view_block(Sampler sampler, const uint8_t[::1] data, const uint8_t[::1] tail, size_t symbol_size):
    if tail.shape[0] != tail_size(sampler, data.shape[0], symbol_size):
        raise ValueError("the tail does not fit this block")
    return Precoded(&data[0], &tail[0], data.shape[0] // symbol_size, symbol_size, <void *>sampler)


def precode(Code code not None, const uint8_t[::1] data not None, size_t symbol_size):
    """Runs both outer codes over `data` and returns the block's tail."""
    result = np.empty(tail_size(code.sampler, data.shape[0], symbol_size), np.uint8)
    cdef uint8_t[::1] tail = result
    cdef Precoded block = view_block(code.sampler, data, tail, symbol_size)
    cdef size_t rest = data.shape[0] % symbol_size
    cdef const uint8_t **sources = <const uint8_t **>zeroed(code.widest_row, sizeof(void *))
    cdef uint32_t check, index, count
    with nogil:
        if block.whole < code.size:
            memset(&tail[0], 0, symbol_size)
            if rest:
                memcpy(&tail[0], block.data + block.whole * symbol_size, rest)
        for check in range(code.check_count):
            count = code.check_start[check + 1] - code.check_start[check] - 1
            for index in range(count):
                sources[index] = value_of(&block, code.check_members[code.check_start[check] + index])
            xor_sources(<uint8_t *>value_of(&block, code.size + check), sources, count, symbol_size)
    free(sources)
    return result


cdef uint32_t find_sources(const Precoded *block, uint32_t symbol_id, const uint8_t **sources) noexcept nogil:
    cdef uint32_t[DEGREE_LIMIT + 1] chosen
    cdef uint32_t index, count = (<Sampler>block.sampler).draw_neighbours(symbol_id, chosen)
    for index in range(count):
        sources[index] = value_of(block, chosen[index])
        prefetch_symbol(sources[index])
    return count


@cython.final
cdef class Fountain:
    """Precoded blocks of one symbol size, from which any mix of output symbols is drawn in one call."""

    cdef Precoded *blocks
    cdef size_t count, symbol_size
    cdef list held  # keeps the samplers and buffers that `blocks` points into

    def __cinit__(self, blocks, size_t symbol_size):
        cdef const uint8_t[::1] data, tail
        cdef Sampler sampler
        blocks = list(blocks)
        self.symbol_size = symbol_size
        self.held = []
        self.blocks = <Precoded *>zeroed(len(blocks), sizeof(Precoded))
        for sampler, data, tail in blocks:
            self.blocks[self.count] = view_block(sampler, data, tail, symbol_size)
            self.held.append((sampler, data, tail))
            self.count += 1

    def __dealloc__(self):
        free(self.blocks)

    def encode(self, const uint32_t[::1] blocks not None, const uint32_t[::1] ids not None,
               uint8_t[:, :] out not None):
        """Writes symbol `ids[i]` of block `blocks[i]` to `out[i]`."""
        cdef const uint8_t *sources[2][DEGREE_LIMIT + 1]
        cdef uint32_t[2] counts
        cdef Py_ssize_t row, rows = ids.shape[0]
        if blocks.shape[0] != rows or out.shape[0] != rows or <size_t>out.shape[1] != self.symbol_size:
            raise ValueError("blocks, ids and out do not match")
        if rows and self.symbol_size > 1 and out.strides[1] != 1:
            raise ValueError("each row of out must be contiguous")
        for row in range(rows):
            if blocks[row] >= self.count:
                raise IndexError(f"there is no block {blocks[row]}")
        with nogil:
            # One symbol ahead, so that its memory is on the way while the one before is summed.
            for row in range(rows + 1):
                if row < rows:
                    counts[row & 1] = find_sources(&self.blocks[blocks[row]], ids[row], sources[row & 1])
                if row:
                    xor_sources(&out[row - 1, 0], sources[~row & 1], counts[~row & 1], self.symbol_size)

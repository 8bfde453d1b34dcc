import numpy as np

from ripplecast import Decoder, Encoder
from ripplecast.protocol.codec.buffers import aligned_rows, recycled_rows


def test_rows_start_on_a_cache_line():
    for rows in (aligned_rows(3, 100), recycled_rows(3, 100), recycled_rows(9000, 1000)):
        assert rows.ctypes.data % 64 == 0


def test_memory_is_lent_again_only_when_its_last_view_is_gone():
    view = recycled_rows(100, 100)[5:].reshape(-1).data[10:]
    address = np.frombuffer(view, np.uint8).ctypes.data - 510
    others = [recycled_rows(100, 100) for _ in range(3)]
    assert address not in [rows.ctypes.data for rows in others]
    del view
    assert recycled_rows(100, 100).ctypes.data == address


def test_a_result_outlives_its_decoder_and_later_blocks():
    blocks, results, ids = [bytes([number]) * 5000 for number in range(6)], [], np.arange(120)
    for data in blocks:
        decoder = Decoder(len(data), 100)
        assert decoder.add(ids, Encoder(data, 100).symbols(ids))
        results.append(decoder.result()[1:])
    assert [bytes(result) for result in results] == [data[1:] for data in blocks]

import io
import zlib

import h5py
import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from biosoc_host.storage.chunks import encode, fletcher32, shuffled


@given(st.binary(min_size=1, max_size=1500))
@example(b"\xff" * 700_001)
@example(bytes(10))
@example(np.random.default_rng(0).bytes(1_000_000))
def test_the_checksum_is_that_of_hdf5(data):
    with h5py.File(io.BytesIO(), "w") as file:
        dataset = file.create_dataset(
            "x", data=np.frombuffer(data, np.uint8), chunks=len(data), fletcher32=True
        )
        _, stored = dataset.id.read_direct_chunk((0,))
    assert fletcher32(data).to_bytes(4, "little") == stored[-4:]


@given(st.sampled_from([1, 300, 70_000]), st.sampled_from([1, 2**19]), st.none() | st.integers(0, 2000))
def test_a_chunk_is_one_whole_zlib_stream_whose_length_tells_its_tag(size, spread, tag):
    values = np.random.default_rng(0).integers(-spread, spread, size, np.int32)
    stored, inflater = encode(shuffled(values), tag), zlib.decompressobj()
    assert inflater.decompress(stored[:-4]) == values.view(np.uint8).reshape(-1, 4).T.tobytes()
    assert (inflater.eof, inflater.unused_data) == (True, b"")
    assert len(stored) % 2 == 0 if tag is None else (len(stored) - 4) % 1024 == (2 * tag + 1) % 1024

import io

import numpy as np
import pytest

from geonngp.inference.mcmc._surface_store import SurfaceStore


@pytest.mark.parametrize("room", [100, 3, 0])
def test_surfaces_that_wait_in_a_file_come_back_whole_even_if_the_disk_fills(room, monkeypatch, tmp_path):
    draws = np.random.default_rng(1).random((37, 2, 40)).astype(np.float32)

    class Filling(io.FileIO):
        def seek(self, offset, *whence):
            if offset > room * draws[0].nbytes:
                raise OSError(28, "No space left on device")
            return super().seek(offset, *whence)

    monkeypatch.setattr("tempfile.TemporaryFile", lambda buffering: Filling(tmp_path / "surfaces", "w+"))
    store = SurfaceStore((2, 40), 10**9)
    handles = [store.put(each) for each in draws]
    assert sum(isinstance(each, int) for each in handles) == min(room, 37)
    np.testing.assert_array_equal(store.gather(handles[::-1]), draws[::-1].transpose(1, 2, 0))

import numpy as np
import pandas as pd
import pytest
from helpers import quick

from geonngp.sampling import _fields


def surfaces():
    table = pd.DataFrame(np.random.default_rng(1).random((40, 3)), columns=["x", "y", "z"])
    return quick("z ~ 1", table, crs="planar", draws=37)._model.draws.fields


@pytest.mark.parametrize("room", [100, 3, 0])
def test_surfaces_that_wait_in_a_file_come_back_whole_even_if_the_disk_fills(room, monkeypatch):
    expected, take, taken = surfaces(), _fields.Spool.take, []

    def until_full(spool, block, first):
        class Failing(np.ndarray):
            def tofile(self, file):
                file.write(b"half a block")
                raise OSError(28, "No space left on device")

        taken.append(take(spool, block if len(taken) < room else block.view(Failing), first))
        return taken[-1]

    monkeypatch.setattr(_fields, "_SPOOLED_BYTES", 0)
    monkeypatch.setattr(_fields.Spool, "take", until_full)
    np.testing.assert_array_equal(surfaces(), expected)
    assert sum(taken) == min(room, 6)

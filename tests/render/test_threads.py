import threading
import weakref

import numpy as np

from iifit.render.threads import thread_map


def test_a_nested_map_frees_its_arrays_while_the_pool_is_busy(monkeypatch):
    monkeypatch.setenv("IIFIT_THREADS", "2")
    both_busy = threading.Barrier(2, timeout=60)

    def is_freed(_):
        both_busy.wait()
        array = np.arange(4)
        alive = weakref.ref(array)
        assert thread_map(array.__getitem__, range(4)) == [0, 1, 2, 3]
        del array
        freed = alive() is None
        both_busy.wait()
        return freed

    assert thread_map(is_freed, range(2)) == [True, True]

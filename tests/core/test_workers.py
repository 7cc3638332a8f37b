"""Jobs on several threads."""

import threading
import time

import pytest

from otmap._runtime.workers import Workers


@pytest.mark.parametrize("takes_turns", [False, True])
@pytest.mark.parametrize("threads", [2, 5])
def test_every_item_is_done_once_and_comes_back_in_order(threads, takes_turns):
    done = []

    def job(item):
        time.sleep(0.002)
        done.append((item, threading.get_ident()))
        return -item

    with Workers(threads) as workers:
        for size in [2, 9, 3, 1, 0, 7] * 5:
            time.sleep(0.02 * (size == 3))  # long enough for the others to fall asleep
            before = len(done)
            results = workers.map("kind", job, range(size), takes_turns)
            assert results == [-item for item in range(size)]
            assert sorted(item for item, _ in done[before:]) == list(range(size))
    assert 1 < len({thread for _, thread in done}) <= threads


@pytest.mark.parametrize("bad", [2, 3, 7])
def test_a_jobs_error_reaches_the_caller_and_no_thread_is_left(bad):
    def job(item):
        time.sleep(0.002)
        return 1 / (item - bad)

    before = set(threading.enumerate())
    with pytest.raises(ZeroDivisionError), Workers(3) as workers:
        workers.map("kind", job, range(8))
    assert set(threading.enumerate()) <= before

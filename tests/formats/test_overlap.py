import threading
import time

import pytest

from tapservice.formats.overlap import map_ahead


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_results_come_in_order_and_few_pieces_are_taken_ahead(threads):
    taken, running, most_running = [], set(), []

    def encode(number):
        running.add(number)
        most_running.append(len(running))
        time.sleep(0.002 * (-number % 3))
        running.remove(number)
        return number

    found = []
    for number in map_ahead(encode, (taken.append(each) or each for each in range(20)), threads):
        found.append(number)
        assert len(taken) <= len(found) + threads

    assert found == list(range(20))
    assert max(most_running) <= threads


def test_a_single_piece_needs_no_other_thread():
    assert list(map_ahead(lambda _: threading.get_ident(), [0], 2)) == [threading.get_ident()]


@pytest.mark.parametrize("where", ["source", "encoding"])
def test_a_failure_comes_after_all_that_went_before_it(where):
    divisors = [6, 3, 2, 1, 0, 6, 6]
    pieces, encode = (
        ((6 // each for each in divisors), int) if where == "source" else (divisors, lambda each: 6 // each)
    )
    found = []

    with pytest.raises(ZeroDivisionError):
        found.extend(map_ahead(encode, pieces, 2))

    assert found == [1, 2, 3, 6]


def test_closing_waits_for_the_work_under_way():
    finished = []
    results = map_ahead(lambda number: time.sleep(0.02 * number) or finished.append(number), range(9), 2)
    next(results), next(results)

    results.close()

    assert sorted(finished) == [0, 1, 2, 3]

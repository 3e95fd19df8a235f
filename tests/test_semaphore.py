from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from contextvars import copy_context

from tapservice.db.pool import ConnectionPool
from tapservice.engine.postgres.connections import connect_reader
from tapservice.errors import UnavailableError
from tapservice.utils.semaphore import FairSemaphore, current_caller
from tests.running import wait_until


def test_each_greedy_caller_leaves_connections_for_the_next_until_none_are_left(database):
    pool = ConnectionPool(16, wait_seconds=0)

    def take_all(caller):
        current_caller.set(caller)
        for count in range(17):
            try:
                connection = pool.acquire(connect_reader)
            except UnavailableError as error:
                return count, error.http_status
            held.callback(pool.release, connection)
            held.callback(connection.close)

    for _ in range(2):
        with ExitStack() as held:
            taken = [copy_context().run(take_all, caller) for caller in "abcd"]
        assert taken == [(14, 429), (1, 429), (1, 503), (0, 503)]


def test_a_free_slot_goes_to_the_waiter_who_holds_fewest():
    slots = FairSemaphore("things", 3, reserve=0, wait_seconds=30)
    for _ in range(3):
        slots.acquire("greedy")
    with ThreadPoolExecutor() as pool:
        first = pool.submit(slots.acquire, "greedy")
        wait_until(lambda: len(slots._waiting) == 1)
        second = pool.submit(slots.acquire, "modest")
        wait_until(lambda: len(slots._waiting) == 2)

        slots.release("greedy")

        second.result()
        assert not first.done()
        slots.release("modest")
        first.result()

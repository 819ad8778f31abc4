import threading
from concurrent.futures import ThreadPoolExecutor

from threadpoolctl import threadpool_info, threadpool_limits

from control_smc.blas_threads import limit_blas_threads


def get_thread_counts():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_limit_holds_until_outermost_call_returns():
    with threadpool_limits(2):
        with limit_blas_threads():
            with limit_blas_threads():
                pass
            assert get_thread_counts() == {1}
        assert get_thread_counts() == {2}


def test_thread_count_is_restored_when_another_thread_finishes_last():
    second_started = threading.Event()
    first_finished = threading.Event()

    @limit_blas_threads()
    def run_second_call():
        second_started.set()
        first_finished.wait(10)

    with threadpool_limits(2), ThreadPoolExecutor(1) as executor:
        with limit_blas_threads():
            second_call = executor.submit(run_second_call)
            second_started.wait(10)
        first_finished.set()
        second_call.result()
        assert get_thread_counts() == {2}

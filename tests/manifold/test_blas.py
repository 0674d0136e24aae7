import numpy  # noqa: F401  (loads the library)
from threadpoolctl import threadpool_limits

from atlasmith.core import threads as blas


def counts():
    return {library["num_threads"] for library in blas._libraries().select(user_api="blas").info()}


def test_the_limit_holds_until_the_last_block_ends_in_whatever_order():
    with threadpool_limits(2):
        first, second = blas.serial_blas(), blas.serial_blas()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}

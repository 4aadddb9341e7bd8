import re

import numpy as np
import pytest
from scipy import linalg

from bfc_gym import InputError
from controllers.predictive.linear import hankel


def test_a_mosaic_is_hankel_matrices_side_by_side():
    first, short, last = np.arange(6.0), np.arange(2.0), np.arange(10.0, 14)
    expected = np.hstack([linalg.hankel(each[:3], each[2:]) for each in (first, last)])
    np.testing.assert_array_equal(
        hankel.mosaic([each[:, None] for each in (first, short, last)], 3), expected
    )


def test_a_column_runs_step_by_step():
    np.testing.assert_array_equal(
        hankel.mosaic([np.array([[1, 2], [3, 4], [5, 6]])], 2).T, [[1, 2, 3, 4], [3, 4, 5, 6]]
    )


def test_compression_keeps_the_gram_matrix_of_long_data():
    rng = np.random.default_rng(0)
    signals = [rng.normal(size=(length, 2)) for length in (9000, 3, 50)]
    whole, compressed = hankel.mosaic(signals, 5), hankel.compressed_mosaic(signals, 5)
    assert (whole.shape, compressed.shape) == ((10, 8996 + 46), (10, 10))
    np.testing.assert_allclose(compressed @ compressed.T, whole @ whole.T, atol=1e-8)


@pytest.mark.parametrize("columns", [1, 8, 9, 13, 99])
def test_first_columns(columns):
    signals = [np.arange(length, dtype=float)[:, None] for length in (10, 1, 9)]
    kept = hankel.mosaic(hankel.first_columns(signals, 3, columns), 3)
    np.testing.assert_array_equal(kept, hankel.mosaic(signals, 3)[:, :columns])


@pytest.mark.parametrize("lengths", [[5], [19], [25], [22, 7, 24], [38]])
def test_the_data_that_the_error_asks_for_is_just_enough(lengths):
    rng = np.random.default_rng(0)

    def check(lengths):
        hankel.check_excitation([rng.normal(size=(length, 1)) for length in lengths], 20)

    with pytest.raises(InputError, match="too short") as error:
        check(lengths)
    more, new_run = map(int, re.search(r"Add at least (\d+) .* new run of (\d+)", str(error.value)).groups())
    *others, longest = sorted(lengths)
    check([*others, longest + more])
    check([*lengths, new_run])
    for too_little in ([*others, longest + more - 1], [*lengths, new_run - 1]):
        with pytest.raises(InputError):
            check(too_little)


def test_sinusoids_excite_two_orders_each_and_may_do_so_collectively():
    runs = [np.sin(rate * np.arange(99))[:, None] for rate in (0.5, 1.7)]
    hankel.check_excitation(runs, 4)
    with pytest.raises(InputError, match="rank 2 of 4"):
        hankel.check_excitation(runs[:1], 4)

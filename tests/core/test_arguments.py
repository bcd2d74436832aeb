"""What `args` become: nothing is unmasked or realigned, and integers can be shapes."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import mcjax
from mcjax._core.density import log_density_at
from mcjax._core.target import as_density

MASKED = np.ma.masked_equal([1.0, 2.0, -999.0], -999)
FRAME = pd.DataFrame({"x": [0.5, 1.0, 2.0, 4.0], "y": [1.0, 3.0, 2.0, 5.0], "g": [0, 1, 0, 1]})


def target_of(*args):
    return mcjax.Target(lambda x, *data: -(x**2), 0.0, args=args)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ((1.0, {"y": MASKED}), r"args\[1\]\['y'\] has a masked entry at row 2"),
        (([1.0, np.ma.masked],), "masked entry at row 1"),
        ((pd.Series(pd.to_datetime(["2024-01-01", None])),), r"args\[0\].*2024-01-01.*origin"),
        ((np.array([5], "timedelta64[ns]"),), "only in a unit"),
        ((FRAME.assign(g="a"),), "'a' at row 0, column 'g'"),
        ((FRAME.x[1:], FRAME.y[:-1]), r"args\[0\] and args\[1\] have different indexes"),
        (({"X": FRAME[["x"]], "y": FRAME.y.sort_values()},), "same index in different orders"),
    ],
)
def test_data_that_would_be_changed_are_refused(args, message):
    with pytest.raises(ValueError, match=message):
        target_of(*args)


def test_masks_are_refused_wherever_numbers_are_read():
    with pytest.raises(TypeError, match=r"init must hold only numbers.*masked entry"):
        mcjax.Target(jnp.sum, MASKED)
    with pytest.raises((TypeError, ValueError), match="masked entry"):
        mcjax.distributions.Normal(MASKED)


@pytest.mark.parametrize(
    "args",
    [
        (FRAME.y[1:], FRAME.y[:-1]),
        (FRAME.x[:2], FRAME.y[:2], FRAME.x[2:], FRAME.y[2:]),
        (FRAME.x[FRAME.g == 0], FRAME.y[FRAME.g == 1]),
        (pl.Series([1.25, 2.5]).cast(pl.Decimal(5, 2)), np.ma.array([1.0, 2.0])),
    ],
)
def test_lags_separate_samples_and_decimals_arrive_as_they_are(args):
    for stored, given in zip(target_of(*args).args, args, strict=True):
        np.testing.assert_array_equal(stored, [float(entry) for entry in given])


def test_numpy_times_in_a_chosen_unit_are_counted_aloud():
    with pytest.warns(UserWarning, match=r"timedelta64\[h\], and is read as numbers of that unit"):
        target = target_of(np.array([48, "NaT"], "timedelta64[h]"))
    np.testing.assert_array_equal(target.args[0], [48, np.nan])


def test_integers_never_wrap_round(float32):
    large, unsigned = target_of(np.array([-(2**40)]), np.array([2**32 - 1], np.uint32)).args
    assert (float(large[0]), int(unsigned[0])) == (-(2.0**40), 2**32 - 1)


@pytest.mark.parametrize("as_size", [int, np.int64, jnp.asarray])
def test_an_integer_is_traced_unless_it_is_a_shape(as_size):
    def log_density(x, size, count):
        return -count * jnp.sum((x - jnp.arange(size)) ** 2)

    first, second = (mcjax.Target(log_density, 0.0, args=(as_size(3), n)) for n in (2, 7))
    assert as_density(first).function.program is as_density(second).function.program
    at_init = jax.jit(lambda target: log_density_at(as_density(target), target.init))
    longer = mcjax.Target(log_density, 0.0, args=(as_size(4), 7))
    assert [float(at_init(target)) for target in (first, second, longer)] == [-10, -35, -98]

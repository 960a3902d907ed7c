"""Each primitive that acts on single entries, against JAX at its edge values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from compiling import check, edges, native, pairs
from jax import lax

WHOLE = ["int8", "uint8", "int16", "int32", "uint32", "int64", "uint64"]
REAL = ["float32", "float64"]


@pytest.fixture(autouse=True)
def _wide_types():
    with jax.enable_x64(True):
        yield


def named(names):
    return {name: getattr(lax, name) for name in names.split()}


COMPARISONS = named("eq ne lt le gt ge min max") | {
    "select": lambda x, y: lax.select(x < y, y, x),
    "clamp": lambda x, y: lax.clamp(x, y, lax.full_like(x, 1)),
}


@pytest.mark.parametrize("dtype", WHOLE)
def test_integers_wrap_and_never_trap(dtype):
    shifts = "shift_left shift_right_logical shift_right_arithmetic"
    functions = named(f"add sub mul div rem bitwise_and bitwise_or bitwise_xor {shifts}")
    functions |= COMPARISONS | {
        "floor": lambda x, y: (x // y, x % y, x // 7, x % 7),
        "alone": lambda x, y: (-x, ~x, abs(x), lax.sign(x), x**3, lax.population_count(x)),
        "constants": lambda x, y: (lax.div(x, x * 0), lax.rem(x, jnp.zeros_like(x)), x << 70),
    }
    check(functions, pairs(dtype))


def test_flags():
    functions = named("bitwise_and bitwise_or bitwise_xor eq ne lt le gt ge min max")
    check(functions | {"others": lambda x, y: (~x, x + y, x * y)}, pairs(bool))


@pytest.mark.parametrize("dtype", REAL)
def test_float_arithmetic_is_exact(dtype):
    even = lax.RoundingMethod.TO_NEAREST_EVEN
    functions = COMPARISONS | named("add sub mul div rem")
    functions |= {
        "alone": lambda x, y: (-x, abs(x), lax.sign(x), lax.square(x), lax.sqrt(x), x**0, x**3),
        "whole": lambda x, y: (lax.floor(x), lax.ceil(x), lax.round(x), lax.round(x, even)),
        "finite": lambda x, y: lax.is_finite(x),
        "next": lambda x, y: lax.nextafter(x + 4, y),
        "bounded": lambda x, y: [
            f(x, c) for f in (lax.min, lax.max) for c in x.dtype.type([0, 2, np.nan])
        ],
    }
    functions["zeros"] = lambda x, y: [
        1 / f(x, z) for f in (jnp.minimum, jnp.maximum) for z in (y, 0.0)
    ]
    check(functions, pairs(dtype))


@pytest.mark.parametrize("source", [*WHOLE, *REAL, "bool"])
def test_conversions_saturate(source):
    targets = [*WHOLE, *REAL, "bool"]
    functions = {name: lambda x, name=name: lax.convert_element_type(x, name) for name in targets}
    for name in targets[:-1]:
        if np.dtype(name).itemsize == np.dtype(source).itemsize and source != "bool":
            functions[f"bits as {name}"] = lambda x, name=name: lax.bitcast_convert_type(x, name)
    values = edges(source)
    check(functions, [values])


@pytest.mark.parametrize("dtype", REAL)
def test_special_functions_at_their_edges(dtype):
    names = "exp exp2 expm1 log log1p tanh logistic rsqrt cbrt sin cos tan asin acos atan"
    functions = named(f"{names} sinh cosh asinh acosh atanh erf erfc erf_inv")
    functions |= {
        "reciprocal": lambda x: x**-2,
        "lgamma": lambda x: lax.lgamma(abs(x) % 1000 + 0.1),
    }
    functions["slope of tanh"] = jax.grad(jnp.tanh)
    tiny = np.finfo(dtype).eps
    values = edges(dtype)[np.abs(edges(dtype)) != np.finfo(dtype).max]
    check(functions, [values], rtol=100 * tiny, atol=4 * tiny)
    check(named("pow atan2"), pairs(dtype), rtol=100 * tiny, atol=1e-37)
    check(
        {"whole power": lax.pow},
        [edges(dtype), np.resize(np.int32([-2, 0, 3]), len(edges(dtype)))],
        rtol=9 * tiny,
    )


@pytest.mark.parametrize(
    ("function", "exact", "low", "high", "ulps"),
    [
        (jnp.exp, np.exp, -87, 88.7, 2),
        (jnp.log, np.log, 1e-37, 3e38, 2),
        (jnp.log, np.log, 0.5, 2, 2),
        (jnp.log1p, np.log1p, -0.9999, 50, 2),
        (jnp.tanh, np.tanh, -12, 12, 3),
        (lax.erf_inv, scipy.special.erfinv, -0.99, 0.99, 8),
    ],
)
def test_the_series_are_right_to_their_last_digits(function, exact, low, high, ulps):
    spread = np.geomspace(1e-30, 1, 20_000)
    x = np.concatenate([np.linspace(low, high, 20_000), low * spread, high * spread]).astype("f4")
    x = x[(x >= low) & (x <= high)]
    (found,), wanted = native(function, [x], pack=8), exact(x.astype(float))
    assert (np.abs(found - wanted) <= ulps * np.spacing(np.abs(wanted).astype("f4"))).all()


def test_erf_inv_keeps_all_the_digits_of_float64():
    x = np.concatenate([np.geomspace(1e-300, 0.9, 500), 1 - np.geomspace(2e-16, 0.5, 500)])
    np.testing.assert_allclose(native(lax.erf_inv, [x], pack=4)[0], scipy.special.erfinv(x), 1e-14)


def test_subnormals_are_zero_inside_the_loop_as_in_xla_and_untouched_outside():
    check({"product": lambda x: x * 1e-10}, [np.float32([1e-30, 1e-20])])
    assert np.float32(1e-30) * np.float32(1e-10) > 0

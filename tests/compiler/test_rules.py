"""Every rule agrees with XLA: in registers, in vectors with and without a remainder, and on empty arrays."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from agreement import agree, operations, sample
from jax import lax

from odesens.compiler.function import Function, unwritten
from odesens.compiler.interpreter import RULES

SHAPES = [(), (0, 3), (2, 3), (37,), (5, 1, 3)]
NEWER = ("log2", "sinpi", "cospi", "fmuladd", "polynomial")
MATRICES = [(2, 3), (7, 2), (9, 37), (1, 16)]


def named(names, *args):
    return {name: getattr(lax, name)(*args) for name in names.split()}


def any_number(x, y):
    found = named("neg square", x) | named("add sub mul eq ne", x, y)
    kinds = ["c8"] if x.dtype.kind == "c" else ["?", "i1", "i4", "i8", "u1", "u8", "f4", "f8", "c16"]
    found |= {f"to {kind}": lax.convert_element_type(x, kind) for kind in kinds}
    found |= {f"power {n}": lax.integer_pow(x, n) for n in (0, 1, 2, 5)}
    return found | {
        "where": jnp.where(x == y, y, x),
        "sum": jax.linear_transpose(lambda x: (x, x), x)((x, y)),
    }


def ordered(x, y):
    found = named("div rem max min lt le gt ge", x, y) | named("sign", x) | {"abs": jnp.abs(x)}
    return any_number(x, y) | found | {"clamp": lax.clamp(y, x, x + y), "scalar": jnp.maximum(x, 1) * 2}


def floats(x, y):
    newer = {"log2": [x], "sinpi": [x], "cospi": [x], "fmuladd": [x, y, x], "polynomial": [x, [y, x, y]]}
    newer = {name: getattr(lax, name)(*args) for name, args in newer.items() if hasattr(lax, name)}
    names = "floor ceil round is_finite sqrt rsqrt exp exp2 expm1 log log1p cbrt logistic erf erfc"
    found = named(names + " sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh", x)
    found |= (
        newer
        | named("pow atan2", x, y)
        | {
            "even": jnp.round(x),
            "inverse": x**-2,
            "int": lax.pow(x, jnp.int32(3)),
        }
    )
    found |= {name: getattr(lax, f"{name}_to_p").bind(x, y) for name in ("eq", "lt", "le")}
    found |= {"bits": lax.bitcast_convert_type(x, f"i{x.dtype.itemsize}"), "softplus": jax.nn.softplus(x)}
    return (
        ordered(x, y)
        | found
        | {"slope": jax.jvp(jnp.tanh, (x,), (x * 0 + 1,))[1], "arc": jax.jvp(jnp.arcsin, (x,), (y,))[1]}
    )


def integers(x, y):
    names = "bitwise_and bitwise_or bitwise_xor shift_left shift_right_logical shift_right_arithmetic"
    found = named(names, x, y) | {"not": ~x, "floor": x // y, "modulo": x % y}
    return ordered(x, y) | found | {"three": lax.select_n(jnp.clip(x, 0, 2).astype("i4"), x, y, x + y)}


def booleans(x, y):
    return named("bitwise_and bitwise_or bitwise_xor max min eq lt", x, y) | {"not": ~x, "real": x * 2.0}


def complexes(x, y):
    return (
        any_number(x, y)
        | named("real imag conj abs exp", x)
        | {"div": x / y, "make": lax.complex(x.imag, y.real)}
    )


def special(x, y):
    a, b = 0.1 + jnp.abs(x), 0.1 + jnp.abs(y)
    found = named("lgamma digamma bessel_i0e bessel_i1e", x) | named("igamma igammac nextafter", a, b)
    return found | {"inverse": lax.erf_inv(x / 4), "zeta": lax.zeta(a + 1, b), "psi": lax.polygamma(1.0, a)}


def moves(x, y):
    m, n = x.shape
    z, tall = x + y, jnp.concatenate([x, y])
    return [
        (z.T, z.reshape(n, m), z.T.reshape(m, n), lax.reshape(z, (m * n,), (1, 0)), z.T[:, None].squeeze(1)),
        (z[::-1, 1:], z[:, ::2], z[:1], z[-1], z[:, 1], z[:0], jnp.broadcast_to(z[:, None], (m, 3, n))),
        (jnp.concatenate([x, z, y[:0]]), jnp.concatenate([x, z], 1)[:, n - 1 :], jnp.stack([z, y], 1)),
        (jnp.split(z, [1], 1), jnp.unstack(z[:3]), jnp.tile(z, (2, 3)), jnp.roll(z, 1, 1)),
        [lax.pad(z, y[0, 0], [pad, (1, 2, 0)]) for pad in [(0, 1, 0), (1, 0, 2), (-1, 3, 1), (4, -2, 0)]],
        (jnp.pad(z[:, 1:], ((0, 0), (1, 0))) + jnp.pad(y[:, :1], ((0, 0), (0, n - 1))) + x, z),
        [lax.broadcasted_iota(x.dtype, x.shape, axis) for axis in (0, 1)],
        (jnp.stack([tall[:, k % n] * tall[:, 0] + k for k in range(5)], 1)[:, 1:], tall[::-1, 1:2]),
        (jnp.diagonal(z), jnp.empty((m, n))[:0], jnp.where(np.eye(m, n) > 0, z, np.arange(n, dtype=x.dtype))),
    ]


def sums(x, y):
    found = {}
    for axis in (0, 1, None):
        found[f"sum {axis}"] = (
            jnp.sum(x + y, axis),
            jnp.prod(x / 2, axis),
            jnp.sum(x[:0], axis),
            x.T.sum(axis),
        )
        if x.dtype.kind != "c":
            found[f"extreme {axis}"] = [f(x, axis) for f in (jnp.max, jnp.min, jnp.argmax, jnp.argmin)]
            found[f"logic {axis}"] = (
                jnp.all(x > -3, axis),
                jnp.any(x > 3, axis),
                jnp.logical_xor.reduce(x > 0, axis),
            )
    return found | {"xor": lax.reduce_xor(x == y, (1,))}


def scans(x, y):
    names = ["cumsum", "cumprod", "cummax", "cummin"]
    return [
        getattr(lax, name)(x, axis, reverse) for name in names for axis, reverse in [(0, True), (1, False)]
    ]


def sorts(x, y):
    return jnp.sort(x, 0), jnp.argsort(x, 1), lax.sort((x > 0, y, x), num_keys=2), jnp.median(y, 1)


def products(x, y):
    z = jnp.stack([x, y])
    found = [x @ y.T, x.T @ y, x @ y[0], y[:, 0] @ x, x[0] @ y[0], x[:, :0] @ y[:, :0].T, jnp.vdot(x, y)]
    found += [
        jnp.einsum(spec, z, z) for spec in ("bij,bkj->bik", "bij,bik->bjk", "bij,bij->b", "aij,bij->ab")
    ]
    image = lax.conv_general_dilated(z[None], z[None, :, :2, :2], (1, 2), [(1, 2), (2, 0)], (2, 1), (1, 2))
    return found, jnp.convolve(x.ravel(), y[0, :2], "same"), image


def factorisations(x, y):
    a = x.T.conj() @ x / len(x) + 2 * jnp.eye(x.shape[1], dtype=x.dtype)
    skew = (a + 0.1 * x.T @ y / len(x))[::-1]
    solves = [
        lax.linalg.triangular_solve(
            a,
            y.T if left else y,
            left_side=left,
            lower=lower,
            transpose_a=turned,
            conjugate_a=lower,
            unit_diagonal=left and turned,
        )
        for left in (True, False)
        for lower, turned in [(True, False), (False, True), (True, True)]
    ]
    pivots = lax.linalg.lu(jnp.stack([x, y]))[1]
    batch = jnp.linalg.solve(jnp.stack([skew, a]), jnp.stack([y.T, x.T]))
    roots = jnp.linalg.cholesky(jnp.stack([a, -a])).real
    return solves, lax.linalg.lu(x), lax.linalg.lu_pivots_to_permutation(pivots, len(x)), batch, roots


def indexed(x, y):
    """Indices run far beyond both ends."""
    rows, columns = np.random.default_rng(0).integers(-12, 12, (2, 15))
    hidden, (m, n) = (x[0, 0] != 123).astype(int), x.shape
    found = []
    for i, j in [(rows[:3], columns[:3]), (rows * hidden, columns * hidden)]:
        for mode in ("clip", "fill"):
            found += [x.at[i].get(mode=mode), x.at[:, j].get(mode=mode), x.at[i, j].get(mode=mode)]
            found += [
                x.at[i].add(y[0], mode=mode),
                x.at[i, j].multiply(2, mode=mode),
                x.at[i[0], 1:].set(7, mode=mode),
            ]
        found += [
            x[i],
            x.at[:, j].min(y[:, :1]),
            x.at[i, j].max(1),
            x.at[i].subtract(1),
            x.at[:, j[1]].set(y[:, 0]),
        ]
        found += [lax.dynamic_slice(x + y, (i[k], j[k]), (1, n - 1)) for k in (0, 1)]
        found += [lax.dynamic_update_slice(x, y[: m // 2 + 1, 1:], (i[k], j[k])) for k in (0, 2)]
    each = jnp.arange(m) * hidden - 1
    return found, jax.vmap(lambda row, k: (row[k], row.at[k].add(1), lax.dynamic_slice(row, (k,), (2,))))(
        x, each
    )


def control(x, y):
    turns = (x[0, 0] != 123) * 3
    swapped = lax.fori_loop(0, turns, lambda _, s: (s[1], s[0] + s[1][::-1], s[0]), (x, y, x))
    scanned = [
        lax.scan(lambda c, row: (c + row, (c, row.sum())), y[0], x[:k], reverse=k > 1) for k in (0, 1, 9)
    ]
    chosen = [
        lax.switch(turns - k, [lambda a: a, lambda a: a * y, lambda a: y, lambda a: a.at[0].set(1)], x)
        for k in range(-1, 4)
    ]
    batched = jax.vmap(lambda row: lax.while_loop(lambda r: r[0] < 3, lambda r: r + 1, row))(x)
    return swapped, scanned, chosen, batched, lax.platform_dependent(x, cpu=jnp.negative, default=jnp.abs)


def callbacks(x, y):
    jax.debug.callback(lambda _: None, x)
    return jax.pure_callback(lambda a, b: (np.asarray(a) - b, b[0]), (x, y[0]), x * 2, y)


CASES = [
    (floats, SHAPES, "f8 f4", True),
    (integers, SHAPES, "i8 i4 i1 u1 u8", True),
    (booleans, SHAPES, "?", False),
    (complexes, SHAPES, "c16 c8", False),
    (special, SHAPES[3:4], "f8", False),
    (moves, MATRICES, "f8 c16 i1", False),
    (sums, MATRICES, "f8 i4", True),
    (sums, MATRICES, "f8 c16", False),
    (scans, MATRICES, "f8", False),
    (sorts, MATRICES, "f8 u8", True),
    (products, MATRICES, "f8 c16 i4", False),
    (factorisations, MATRICES[::2], "f8 c16", False),
    (indexed, MATRICES[::2], "f8", False),
    (control, MATRICES[::2], "f8", False),
    (callbacks, MATRICES[:1], "f8", False),
]


def inputs(shapes, dtype, awkward):
    rng = np.random.default_rng(13)
    return [[sample(rng, shape, dtype, awkward) for _ in range(2)] for shape in shapes]


def on_each(function, pairs):
    return [function(*pair) for pair in pairs]


@pytest.mark.parametrize(
    ("function", "shapes", "dtype", "awkward"),
    [
        pytest.param(
            f, shapes if k == 0 else shapes[2:4], dtype, awkward, id=f"{f.__name__}-{dtype}-{awkward}"
        )
        for f, shapes, dtypes, awkward in CASES
        for k, dtype in enumerate(dtypes.split())
    ],
)
def test_rules_agree_with_xla(function, shapes, dtype, awkward):
    optimise = dtype == "f8" and function in (floats, sums, products)
    rounding = 1e5 if function in (special, factorisations) else 200
    agree(
        functools.partial(on_each, function),
        inputs(shapes, dtype, awkward),
        optimise=optimise,
        rounding=rounding,
    )


def test_no_rule_is_left_out():
    seen = set()
    for function, _, dtypes, _ in CASES:
        seen |= operations(jax.make_jaxpr(function)(*inputs([(3, 4)], dtypes.split()[0], False)[0]))
    of_another_jax = {"empty", "empty2", "one_minus_square", "tile", "stack", "unstack"}
    of_another_jax |= {name for name in RULES if name in NEWER and not hasattr(lax, name)}
    assert set(RULES) - seen - of_another_jax == {"ffi_call", "unwritten"}  # These have tests of their own.


def test_an_unwritten_array_takes_memory_only_where_it_is_written():
    def fill(x):
        rows = lax.fori_loop(0, 5, lambda i, rows: rows.at[i].set(i * x), unwritten(x, 100_000))
        return rows[:5].sum(axis=0)

    agree(fill, x := np.arange(20.0))
    code, leaves = Function(fill).prepare((x,))
    assert 5 * x.nbytes <= code.peak_bytes(leaves) < 20 * x.nbytes


def test_special_functions_at_their_poles_and_ends():
    x = np.array([0.0, -1.0, 1.0, np.inf, np.nan, -2.5])
    agree(
        lambda x: (named("lgamma erf_inv bessel_i0e", x), lax.digamma(x[1:]), lax.polygamma(1.0, x[2::2])),
        x,
        rounding=1e3,
    )
    assert Function(lax.digamma, "native")(0.0) == -np.inf  # As in JAX 0.12; JAX 0.10 has NaN.
    found = Function(lambda x: jax.hessian(lax.lgamma)(x), "native")(2.5)
    assert found == pytest.approx(scipy.special.polygamma(1, 2.5), rel=1e-14)


@pytest.mark.parametrize("name", ["exp", "tanh", "log"])
def test_functions_of_vectors_are_right_to_a_few_roundings(name):
    """Against NumPy in extended precision, over the whole range of doubles."""
    rng = np.random.default_rng(0)
    sizes = [10 ** rng.uniform(-307, 308, 9000), rng.uniform(0, 712, 9000), rng.uniform(0, 3, 9000)]
    x = np.concatenate([*sizes, 1 + 10 ** rng.uniform(-16, 0, 999), [0, 1, np.inf, np.nan, 709.78, 709.79]])
    x = np.concatenate([x, -x])
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(x.astype(np.longdouble)).astype(float)
    found = Function(getattr(lax, name), "native")(x)
    np.testing.assert_allclose(found, expected, rtol=3 * np.finfo(float).eps, atol=np.finfo(float).tiny)


def test_common_functions_of_models_need_no_other_rule():
    """Some of these are primitives of their own in one JAX, and not in another."""

    def model(x, a):
        grid = jnp.arange(len(x)) / 2
        root = lax.custom_root(lambda z: z - x, x, lambda f, z: z - f(z), lambda g, y: y)
        tables = (
            jnp.interp(x, grid, x),
            jnp.searchsorted(grid, x),
            jnp.nonzero(x > 0, size=4),
            jnp.polyval(a[0], x),
        )
        matrices = (
            jnp.linalg.det(a),
            jnp.linalg.inv(a),
            jax.scipy.linalg.expm(a),
            jnp.einsum("ij,j", a, x[:4]),
        )
        smooth = (
            jax.nn.softmax(x),
            jax.nn.logsumexp(x),
            jax.nn.relu(x),
            jax.checkpoint(jnp.sinc)(x),
            jnp.frexp(x),
        )
        return root, tables, matrices, smooth

    rng = np.random.default_rng(0)
    agree(model, sample(rng, 14), sample(rng, (4, 4)) / 2, rounding=1e4)

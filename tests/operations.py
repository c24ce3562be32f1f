"""Small functions of two numbers of about unit size, which between them use the operations in the table.

Those in `SMOOTH` and `LOCATED` should give the right derivatives with no warning. Those in `DOUBTFUL` may
warn.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.experimental import sparse
from jax.scipy import linalg, special

SPIN = np.array([[0.0, 1.0], [-1.0, 0.0]])
KNOTS = np.array([[-1.0, -0.2, 0.5, 1.4], [-0.7, 0.1, 0.8, 2.0]])
PATTERN = np.array([[1.0, 0.0, 0.5], [0.0, -1.0, 0.0], [0.3, 0.0, 0.0]])


def three(a, b):
    return jnp.stack([a, b, 0.3 - a * b])


def definite(a, b):
    return jnp.array([[3 + a**2, a, 0.2], [a, 3 + b**2, b], [0.2, b, 4.0]])


def inside(a):
    """Between 0.1 and 0.9."""
    return 0.5 + 0.4 * jnp.sin(a)


def window(pick, start, a, b):
    return lax.reduce_window(three(a, b), start, pick, (2,), (1,), "VALID").sum()


def rebuilt(a, b):
    matrix = sparse.BCOO((three(a, b), np.array([[0, 1], [1, 0], [1, 1]])), shape=(2, 2))
    return sparse.bcoo_extract(matrix, matrix.T.todense()).data[0]


def newton(a):
    return lax.while_loop(lambda y: jnp.abs(y * y - a) > 1e-13, lambda y: (y + a / y) / 2, a)


def lax_only(name, *args):
    """A function that only the newer versions of JAX have."""
    return getattr(lax, name)(*args) if hasattr(lax, name) else args[0]


@jax.custom_jvp
def ruled(a):
    return a / (2 + jnp.cos(a))


ruled.defjvps(lambda da, y, a: da * (1 + y * jnp.sin(a)) / (2 + jnp.cos(a)))

SMOOTH = {
    "arithmetic": lambda a, b: -a * b / 2 + a - jnp.square(b) / 3,
    "trigonometry": lambda a, b: jnp.sin(2 * a) * jnp.cos(b) + jnp.tan(inside(a)),
    "inverses": lambda a, b: jnp.arcsin(inside(a)) * jnp.arccos(inside(b)) - jnp.arctan(a * b),
    "hyperbolic": lambda a, b: jnp.sinh(inside(a)) / jnp.cosh(b) + jnp.tanh(3 * a),
    "areas": lambda a, b: jnp.arcsinh(a) * jnp.arccosh(2 + b**2) - jnp.arctanh(inside(b)),
    "exponentials": lambda a, b: jnp.exp(-(a**2)) + jnp.exp2(inside(b)) * jnp.expm1(-inside(a)),
    "logarithms": lambda a, b: jnp.log(inside(a)) * jnp.log1p(b**2) + jnp.log2(inside(b)) / 2,
    "powers": lambda a, b: inside(a) ** (1 + inside(b)) + jnp.cbrt(inside(b)) * lax.rsqrt(1 + a**2),
    "quotient": lambda a, b: a / (1 + b**2) + (1 + inside(a)) ** -2,
    "removable": lambda a, b: (a - b) / -jnp.expm1(b - a) + jnp.sinc(a),
    "error functions": lambda a, b: special.erf(a) * special.erfc(b) + special.erfinv(inside(a)),
    "gamma": lambda a, b: special.gammaln(1 + inside(a)) + special.digamma(1 + inside(b)),
    "polygamma": lambda a, b: special.polygamma(1, 1 + inside(a)) * special.zeta(2.5, 1 + inside(b)),
    "incomplete": lambda a, b: special.gammainc(1.5, inside(a)) + special.gammaincc(2.5, inside(b)),
    "beta": lambda a, b: special.betainc(1.5, 2.5, inside(a)) * b,
    "bessel": lambda a, b: special.i0e(1 + inside(a)) + special.i1e(1 + inside(b)),
    "half turns": lambda a, b: sum(lax_only(f"{f}pi", 0.3 * inside(a)) for f in ("sin", "cos", "tan")) * b,
    "in half turns": lambda a, b: sum(lax_only(f"a{f}pi", inside(a)) for f in ("sin", "cos", "tan")) * b,
    "base two": lambda a, b: (
        sum(lax_only(f, inside(a)) for f in ("exp2m1", "log2p1", "one_minus_square")) * b
    ),
    "fused": lambda a, b: lax_only("fma", a, b, a) / 3 + lax_only("fmuladd", b, a, b) / 3,
    "activations": lambda a, b: jax.nn.softplus(3 * a) * jax.nn.sigmoid(b) - jax.nn.gelu(b),
    "softmax": lambda a, b: jax.nn.softmax(three(a, b))[1] + special.logsumexp(three(b, a)),
    "narrow sigmoid": lambda a, b: jnp.tanh(1e4 * (a - b)),
    "narrow pulse": lambda a, b: 30 * jnp.exp(-((100 * (a - b)) ** 2)),
    "rounded kink": lambda a, b: jnp.sqrt((a - b) ** 2 + 1e-8),
    "drag": lambda a, b: jnp.linalg.norm(jnp.stack([a - b, 2 * (a - b)])) * (a - b) / 3,
    "shapes": lambda a, b: jnp.tile(three(a, b), 2).reshape(3, 2).T[::-1].ravel()[1:4].sum(),
    "pieces": lambda a, b: jnp.unstack(jnp.split(jnp.pad(three(a, b), (1, 0)), 2)[1])[1] + jnp.copy(a),
    "indexing": lambda a, b: three(a, b).at[KNOTS.argsort(axis=None)[:2] % 3].add(b)[np.array([0, 2])].prod(),
    "updates": lambda a, b: (
        three(a, b).at[0].set(b).at[1].mul(a, unique_indices=True).at[2].subtract(a).sum()
    ),
    "windows": lambda a, b: (
        window(lax.add, 0.0, a, b) + lax.dynamic_update_slice(three(a, b), a[None], (1,))[1]
    ),
    "running": lambda a, b: (
        (jnp.cumsum(three(a, b)) * jnp.cumprod(three(b, a)))[1] + lax.cumlogsumexp(three(a, b))[2]
    ),
    "products": lambda a, b: three(a, b) @ jnp.convolve(three(b, a), PATTERN[0], "same") / 3,
    "complex": lambda a, b: (
        (jnp.conj(lax.complex(a, b)) * jnp.exp(1j * a)).real + jnp.fft.fft(three(a, b))[1].imag
    ),
    "solve": lambda a, b: jnp.linalg.solve(definite(a, b), three(a, b)).sum(),
    "cholesky": lambda a, b: linalg.solve_triangular(
        jnp.linalg.cholesky(definite(a, b)), three(a, b), lower=True
    )[2],
    "tridiagonal": lambda a, b: lax.linalg.tridiagonal_solve(
        np.array([0.0, 1, 1]), 3 + three(a, b) ** 2, np.array([1.0, 1, 0]), three(b, a)[:, None]
    ).sum(),
    "expm": lambda a, b: linalg.expm(a * SPIN)[0, 1] * b,
    "sparse": lambda a, b: (sparse.BCOO.fromdense(PATTERN, nse=4) @ three(a, b)).sum() * b,
    "sparse rows": lambda a, b: (sparse.BCSR.fromdense(PATTERN, nse=4) @ three(a, b))[0] + rebuilt(a, b),
    "labels": lambda a, b: checkpoint_name(a * b, "product") + jnp.nextafter(lax.stop_gradient(0 * a), 1.0),
    "gradient": lambda a, b: jax.grad(lambda c: c * jnp.sin(c * b))(a),
    "plumbing": lambda a, b: lax.optimization_barrier(jax.device_put(a)) * lax.reduce_precision(b, 11, 52),
    "loops": lambda a, b: lax.fori_loop(0, 3, lambda i, c: jnp.sin(c) + b / 2, a),
    "rule": lambda a, b: ruled(a) * b,
    "iteration": lambda a, b: newton(1 + inside(a)) * b,
}

LOCATED = {
    "greater": lambda a, b: jnp.where(a > b, a, 1 + b),
    "less": lambda a, b: (a <= 0.4) * b + (b < a) * 0.5 - (a >= 1),
    "maximum": lambda a, b: jnp.maximum(a, b) - jnp.minimum(a, 0.5),
    "abs": lambda a, b: jnp.abs(a - b),
    "sign": lambda a, b: jnp.sign(a - b) + lax.clamp(-0.2, b, 0.7),
    "floor": lambda a, b: jnp.floor(2 * a) * b / 2 + jnp.ceil(b),
    "round": lambda a, b: jnp.round(a + b) / 2 + (2 * a).astype(int) / 3,
    "remainder": lambda a, b: a % 0.7 + jnp.fmod(b, 0.9),
    "extremes": lambda a, b: three(a, b).max() + three(b, 2 * a).min(),
    "angle": lambda a, b: jnp.arctan2(jnp.sin(3 * a + b), jnp.cos(3 * a + b)) / 2,
    "quadrants": lambda a, b: jnp.angle(lax.complex(a - 2.1, b - 0.6)) / 2,
    "winner": lambda a, b: (three(a, b) == three(a, b).max()) @ np.array([1.0, -0.5, 0.3]),
    "truth": lambda a, b: jnp.where(jnp.maximum(a - b, 0), 1.0, b),
    "unequal": lambda a, b: jnp.where(jnp.minimum(a, b) != a, a, 1.0),
    "force": lambda a, b: jax.grad(lambda c: jnp.maximum(c, b) + jnp.abs(c - 0.8) * b)(a),
    "isnan": lambda a, b: jnp.where(jnp.isnan(2 * jnp.sqrt(a - b) + 1), b, 1.0),
    "isfinite": lambda a, b: jnp.isfinite(jnp.log(a - b)) + 0.5 * jnp.isnan(jnp.arcsin(2 * a)),
    "compared with NaN": lambda a, b: jnp.where(jnp.log(a - b) < -1, b, 1.0),
    "over abs": lambda a, b: -0.5 * (a - b) / jnp.abs(a - b),
    "guarded sign": lambda a, b: jnp.where(a == b, 0.0, (a - b) / jnp.sqrt((a - b) ** 2)),
    "root behind a jump": lambda a, b: jnp.where(
        a > b, 1 + (a - b) ** 2.5 + (a - b) ** 3 * jnp.log(a - b), 0.0
    ),
    "contact": lambda a, b: jnp.maximum(a - b, 0) ** 1.5,
    "table": lambda a, b: jnp.interp(a, KNOTS[0], KNOTS[1] * b),
    "tables": lambda a, b: jax.vmap(lambda k: jnp.interp(a, k, jnp.sin(3 * k) * b))(KNOTS).sum(),
    "lookup": lambda a, b: three(a, b)[jnp.searchsorted(KNOTS[1, 1:3], a)],
    "branches": lambda a, b: lax.cond(a > b, lambda: jnp.cos(a), lambda: jnp.minimum(b, 1.0) + 1),
    "rectifiers": lambda a, b: jax.nn.relu(a - b) + jax.nn.elu(b - 0.5) + jnp.copysign(0.3, a - 0.6),
}

DOUBTFUL = {
    "steep sigmoid": lambda a, b: jax.nn.sigmoid(1e13 * (a - b)),
    "steep quotient": lambda a, b: (a - b) / (jnp.abs(a - b) + 1e-14),
    "steep softmax": lambda a, b: jax.nn.softmax(1e13 * jnp.stack([a, b]))[0],
    "steep softplus": lambda a, b: jax.nn.softplus(1e13 * (a - b)) / 1e13,
    "norm": lambda a, b: jnp.linalg.norm(jnp.stack([a - b, 2 * (a - b)])) / 2,
    "hypot": lambda a, b: jnp.hypot(a - b, b - a),
    "modulus": lambda a, b: jnp.abs((a - b) * (1 + 1j)),
    "triangle wave": lambda a, b: jnp.arccos(jnp.cos(3 * (a - b))) / 2,
    "arctan of a quotient": lambda a, b: jnp.arctan(1 / (a - b)),
    "cube root": lambda a, b: jnp.cbrt(a - b),
    "complex root": lambda a, b: jnp.sqrt(jnp.exp(3j * a)).imag * b,
    "orderings": lambda a, b: jnp.sort(three(a, b))[1] + jnp.argmax(three(a, b)) - jnp.argmin(three(a, b)),
    "largest": lambda a, b: (
        lax.top_k(three(a, b), 2)[0][1] + lax.cummax(three(a, b))[1] + lax.cummin(three(a, b))[2]
    ),
    "scattered": lambda a, b: three(a, b).at[np.array([0, 1])].max(b).at[np.array([1, 2])].min(a).sum(),
    "pooling": lambda a, b: window(lax.max, -np.inf, a, b) + window(lax.min, np.inf, a, b),
    "spectra": lambda a, b: jnp.linalg.eigvalsh(definite(a, b))[0] + jnp.linalg.norm(definite(a, b), 2) / 4,
    "eigenvalues": lambda a, b: (
        jnp.linalg.eigvals(definite(a, b)).real.max() / 4 + jnp.linalg.qr(definite(a, b))[0][0, 1]
    ),
    "switch in a loop": lambda a, b: lax.fori_loop(0, 2, lambda i, c: jnp.abs(c - b), a),
    "checked": lambda a, b: eqx.error_if(a, a > 100, "too large") * b,
}

ON_XLA = {"beta", "windows", "complex", "tridiagonal", "sparse", "sparse rows", "plumbing", "complex root"}
ON_XLA |= {"largest", "pooling", "spectra", "eigenvalues", "checked"}
"""Our compiler lacks these, and XLA is slow to compile them. They come only when the seed picks them."""

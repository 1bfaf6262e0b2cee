"""Programs compiled as one kernel give what `jax.jit` gives. An operation that XLA lacks there ends the process."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special

import simjax as sj
from simjax.compiling import one_kernel
from tests.models import KEY, assert_within

pytestmark = pytest.mark.skipif(
    jax.default_backend() != "cpu" or not one_kernel.suits(jax.make_jaxpr(jnp.sin)(1.0)),
    reason="every program takes the usual route here",
)
X = np.linspace(0.1, 0.9, 48).reshape(6, 8)


def arithmetic(x):
    functions = (
        jnp.sin, jnp.cos, jnp.tanh, jnp.exp, jnp.expm1, jnp.log, jnp.log1p, jnp.sqrt, lax.rsqrt, jnp.square, jnp.sign,
        jnp.ceil, jnp.floor, jnp.round, jnp.isfinite, jax.nn.sigmoid, jax.nn.relu, special.erf, special.erfc,
        special.erfinv, special.gammaln, special.digamma, special.ndtri,
    )  # fmt: skip
    whole = (100 * x).astype(int)
    bits = (whole << 2 | whole >> 1) ^ ~whole & 7, whole // 7, whole % 3, lax.clamp(20, whole, 60)
    return [function(x) for function in functions], x**x, x**3, bits


def shapes(x):
    at = (8 * x[0, 0]).astype(int)
    moved = (
        x.T,
        x[::-1],
        jnp.pad(x, 1),
        jnp.split(x, 2),
        jnp.stack([x, x]),
        jnp.unstack(x),
        x[x.argmax(0) % 3],
    )
    sliced = lax.dynamic_slice(x, (at, at), (2, 2)), lax.dynamic_update_slice(x, x[:2, :2], (at, at))
    summed = (
        x.cumsum(1),
        x.sum(0),
        x.max(1),
        x.min(),
        x.argmin(1),
        (x > 0.5).any(0),
        (x > 0.2).all(),
        x @ x[0],
    )
    return moved, sliced, summed, lax.cummax(x), lax.cummin(x), x.cumprod(1), jnp.tile(x, 2)


def loops(x):
    def path(x):
        return lax.scan(lambda total, row: (jnp.maximum(total - row, 0) + row**2,) * 2, x[0], x)[1].sum()

    doubled = jax.vmap(lambda x: lax.while_loop(lambda x: x < 9, lambda x: 2 * x, x))(x[0])
    once = lax.while_loop(lambda again: again, lambda _: False, x[0, 0] > 0)
    never = lax.while_loop(lambda _: False, jnp.sin, x)
    return jax.grad(path)(x), doubled, once, never, lax.fori_loop(0, 3, lambda *_: x, 0 * x)


def keys(x):
    key = jax.random.fold_in(jax.random.split(KEY)[0], x.argmax())
    return jax.random.normal(key, (5,)), jax.random.randint(key, (5,), 0, 9)


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.long)])
@pytest.mark.parametrize("function", [arithmetic, shapes, loops, keys])
def test_listed_operations_give_the_same_results(function, wide):
    with jax.enable_x64(wide):
        assert one_kernel.suits(jax.make_jaxpr(function)(X))
        ours, usual = one_kernel.compiled(function, (X,), {})(X), jax.jit(function)(X)
    for one, other in zip(*map(jax.tree.leaves, (ours, usual)), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-12 if wide else 1e-5, atol=1e-14 if wide else 1e-6)


def test_arguments_may_be_unused_empty_or_returned():
    def function(x, unused, cancelled, empty, key):
        return x, x.sum() + 0 * cancelled + empty.sum(), 7, key

    arguments = np.float32([1, 2]), 3.0, 4, np.zeros((0, 2), np.float32), KEY
    x, total, constant, key = one_kernel.compiled(function, arguments, {})(*arguments)
    assert (x.tolist(), total, constant, key) == ([1, 2], 3, 7, KEY)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, u: x * jnp.zeros(3).at[(3 * u).astype(int)].add(u).sum(),
        lambda x, u: x * jnp.sort(jnp.array([u, 2.0, -1.0]))[1],
        lambda x, u: u * lax.cond(x > 0, lambda: 2.0, lambda: 0.0),
    ],
    ids=["scatter", "sort", "cond"],
)
def test_a_model_with_an_unlisted_operation_takes_the_usual_route(cost):
    @sj.model
    def model(x, rng):
        u, rng = rng.draw(sj.dist.Uniform(0.0, 1.0))
        return cost(x, u), rng

    assert_within(sj.estimate(model, 2.0, KEY, n=1000), 1.0)


def test_a_queue_and_its_gradient_are_one_kernel(monkeypatch):
    compile_as_one, names = one_kernel.compiled, []

    def recorded(function, *arguments):
        executable = compile_as_one(function, *arguments)
        names.append(function.__name__)
        return executable

    @sj.model
    def second_wait(mean, rng):
        def customer(carry, _):
            sojourn, rng = carry
            gap, rng = rng.draw(sj.dist.Exponential(rate=1.0))
            service, rng = rng.draw(sj.dist.Exponential(mean=mean))
            wait = jnp.maximum(sojourn - gap, 0.0)
            return (wait + service, rng), wait

        (_, rng), waits = lax.scan(customer, (0.0, rng), length=2)
        return waits[1], rng

    monkeypatch.setattr(one_kernel, "compiled", recorded)
    assert_within(sj.gradient(second_wait, 1.0, KEY, n=20_000), 0.75)  # the slope of mean² / (1 + mean)
    assert names

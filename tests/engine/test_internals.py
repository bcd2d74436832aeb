"""What mcjax relies on that JAX does not promise. A failure here names what JAX has changed."""

import dataclasses
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir
from threadpoolctl import threadpool_info, threadpool_limits

import mcjax
from mcjax._engine import lapack
from mcjax._engine.arrays import under_trace
from mcjax._engine.jaxprs import primitives
from mcjax._engine.jaxprs.programs import equations
from mcjax._engine.threads import sharing_blas

linalg = jax.lax.linalg
X = np.eye(3) + 0.1


@jax.custom_vjp
def reverse_only(x):
    return x


reverse_only.defvjp(lambda x: (x, None), lambda _, g: (g,))

EXAMPLES = {
    "jit": jax.jit(jnp.sin),
    "while": lambda x: jax.lax.while_loop(lambda y: y[0, 0] > 2, jnp.sin, x),
    "scan": lambda x: jax.lax.scan(lambda c, y: (c, y), 0.0, x),
    "add": lambda x: x + x,
    "add_any": jax.grad(lambda x: (x * jnp.sin(x)).sum()),
    "sub": lambda x: x - x,
    "neg": lambda x: -x,
    "mul": lambda x: x * x,
    "div": lambda x: x / x,
    "pow": lambda x: x**0.3,
    "exp": jnp.exp,
    "expm1": jnp.expm1,
    "log": jnp.log,
    "log1p": jnp.log1p,
    "logistic": jax.lax.logistic,
    "tanh": jnp.tanh,
    "lgamma": jax.lax.lgamma,
    "erf": jax.lax.erf,
    "gather": lambda x: x[np.array([0, 2, 1, 1])],
    "slice": lambda x: x[1:],
    "split": lambda x: jnp.split(x, 3),
    "cumsum": jnp.cumsum,
    "dot_general": lambda x: x @ x,
    "reduce_sum": jnp.sum,
    "concatenate": lambda x: jnp.concatenate([x, x]),
    "select_n": lambda x: jnp.where(x > 0, x, 0.0),
    "bitcast_convert_type": lambda x: x.view(np.int64),
    "custom_jvp_call": jax.nn.relu,
    "custom_vjp_call": reverse_only,
    "remat2": jax.checkpoint(jnp.sin),
    "broadcast_in_dim": lambda x: x[None],
    "convert_element_type": lambda x: x.astype(np.float32),
    "copy": jnp.copy,
    "reshape": jnp.ravel,
    "squeeze": lambda x: x[0],
    "custom_linear_solve": lambda x: jnp.linalg.solve(x, x),
    "triangular_solve": lambda x: linalg.triangular_solve(x, x),
    "cholesky": linalg.cholesky,
    "lu": linalg.lu,
    "eig": linalg.eig,
    "eigh": linalg.eigh,
    "hessenberg": linalg.hessenberg,
    "schur": linalg.schur,
    "svd": linalg.svd,
    "tridiagonal": linalg.tridiagonal,
    "householder_product": lambda x: linalg.householder_product(x, x[0]),
    "tridiagonal_solve": lambda x: linalg.tridiagonal_solve(*x, x),
}
ONLY_LOWERED = {"geqp3", "geqrf", "ormqr"}  # `qr` becomes these as it is compiled
PARTS_OF_NAMES = {primitives.CALLBACK, primitives.FOREIGN, primitives.POWER_FUNCTION}
# Each is tested by what depends on it, in test_staging.py.
OF_RULES = {*primitives.RULE_WRAPPERS, primitives.LOGADDEXP_RULE, primitives.OPAQUE}


def traced(function):
    return {e.primitive.name: e for e in equations(jax.make_jaxpr(function)(X).jaxpr)}


def test_every_listed_name_has_an_example():
    listed = [value for name, value in vars(primitives).items() if name.isupper()]
    names = {name for value in listed for name in ([value] if isinstance(value, str) else value)}
    assert names == EXAMPLES.keys() | ONLY_LOWERED | PARTS_OF_NAMES | OF_RULES


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_primitive_has_its_name_and_its_parameters(name):
    found = traced(EXAMPLES[name])
    assert name in found, f"JAX now traces this as {sorted(found)}"
    if name in primitives.WRAPPERS:
        assert hasattr(found[name].params[primitives.WRAPPERS[name]], "eqns")
    if name in primitives.RULES:
        assert {*primitives.RULES[name], "num_consts"} <= found[name].params.keys()
    assert name != primitives.SCAN or found[name].params["length"] == len(X)


def test_outside_code_and_powers_can_be_recognised():
    assert any(
        primitives.CALLBACK in name for name in traced(lambda x: jax.pure_callback(abs, x, x))
    )
    call = jax.ffi.ffi_call("none", jax.ShapeDtypeStruct((), float))
    assert any(primitives.FOREIGN in name for name in traced(call))
    (outer,) = jax.make_jaxpr(lambda x: jnp.power(x, 0.3))(X).eqns
    assert outer.params.get("name", outer.primitive.name) in (
        primitives.POWER,
        primitives.POWER_FUNCTION,
    )


def test_a_trace_is_noticed_with_no_tracer_in_sight():
    seen = []
    jax.jit(lambda: seen.append(under_trace()))()
    assert (under_trace(), seen) == (False, [True])


@pytest.mark.skipif(not lapack._MAY_DEADLOCK, reason="this jaxlib needs no way round")
def test_the_private_names_behind_the_way_round_the_deadlock():
    lowered = {primitive.name for primitive in mlir._platform_specific_lowerings["cpu"]}
    assert lowered >= primitives.LAPACK.keys()
    assert "override_lowering_rules" in {
        f.name for f in dataclasses.fields(mlir.LoweringParameters)
    }


def test_only_the_engine_touches_internals_or_asks_for_the_backend():
    internals = re.compile(
        r"jax\.(_src|core|extend|interpreters)|\.(primitive|eqns|invars|outvars|aval)\b"
        r"|default_backend|local_devices|default_device|__version_info__"
    )
    package = Path(mcjax.__file__).parent
    outside = [path for path in package.rglob("*.py") if "_engine" not in path.parts]
    assert [path.name for path in outside if internals.search(path.read_text())] == []


def test_the_limit_on_blas_ends_with_its_last_caller():
    def counts():
        return {own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before = counts()
        with sharing_blas:
            with sharing_blas:
                assert counts() == {1}
            assert counts() == {1}
        assert counts() == before

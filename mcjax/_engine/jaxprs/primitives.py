"""The names of JAX's primitives that mcjax reads.

JAX promises none of them, and a renamed one would fail in silence: a hierarchy would merely go
unrecognised. So they stand here alone, and a test traces an example of each.
"""

CALL, LOOP, SCAN = "jit", "while", "scan"
ADD, ADD_TANGENTS, SUBTRACT, NEGATE = "add", "add_any", "sub", "neg"
MULTIPLY, DIVIDE, POWER, PRODUCT, SUM = "mul", "div", "pow", "dot_general", "reduce_sum"
CONCATENATE, SELECT, BITCAST = "concatenate", "select_n", "bitcast_convert_type"
SLICE, SPLIT, CUMULATIVE_SUM = "slice", "split", "cumsum"
WARPS = ("exp", "logistic", "tanh")  # by which a density imposes constraints of its own
CUSTOM_JVP, CUSTOM_VJP = "custom_jvp_call", "custom_vjp_call"
RESHAPES = ("broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")
DIVISIONS = (DIVIDE, "triangular_solve", "custom_linear_solve")
COSTLY = (*WARPS, POWER, "expm1", "log", "log1p", "lgamma", "erf", "gather")
POWER_FUNCTION = "_power"  # the name of the call within which `jnp.power` may hide `POWER`

# Parts of the names of those that run code from outside JAX.
CALLBACK, FOREIGN = "callback", "ffi"
# From JAX 0.11.2, one that holds its functions untraced, as `custom_root` does. They may do so too.
OPAQUE = "call_hi_primitive"

# Those that only wrap a jaxpr, and the parameter that holds it.
WRAPPERS = {CALL: "jaxpr", "remat2": "jaxpr", CUSTOM_JVP: "call_jaxpr", CUSTOM_VJP: "call_jaxpr"}
# The parameters that hold derivative rules, as Python that has not been run yet.
RULES = {CUSTOM_JVP: ("jvp_jaxpr_fun",), CUSTOM_VJP: ("fwd_jaxpr_thunk", "bwd", "out_trees")}
# JAX's modules whose rules only wrap a user's functions, and the name of one rule of its own.
RULE_WRAPPERS = "custom_derivatives", "solves"
LOGADDEXP_RULE = "_logaddexp_jvp "

# Calls of LAPACK, with upper bounds on jaxlib's estimate of the work for one matrix, complex or
# real, as multiples of n³.
LAPACK = {
    **dict.fromkeys(("cholesky", "lu", "triangular_solve"), 3),
    **dict.fromkeys(("geqp3", "geqrf", "householder_product", "ormqr", "tridiagonal_solve"), 200),
    **dict.fromkeys(("eig", "eigh", "hessenberg", "schur", "svd", "tridiagonal"), 200),
}

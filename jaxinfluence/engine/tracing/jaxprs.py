"""Reads and rewrites traced programs."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun

from jaxinfluence.engine.devices import on_cpu

_FACTORISATIONS = frozenset(
    {"cholesky", "eig", "eigh", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve"}
    | {"geqrf", "geqp3", "householder_product", "tridiagonal", "tridiagonal_solve"}
)
# Left in place so that XLA can simplify with them, as in x ** 2.0.
_FOLDED = (0.0, 0.5, 1.0, 2.0, 3.0)
_JAX = Path(jax.__file__).parent


def body_of(value: Any) -> Any:
    """A traced program's `Jaxpr`. Older JAX wraps it, with its constants; newer JAX does not."""
    return getattr(value, "jaxpr", value)


def is_program(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def _programs(value: Any) -> Iterator[Any]:
    if is_program(value):
        yield value
    elif isinstance(value, tuple):
        for item in value:
            yield from _programs(item)


def inner_programs(equation: JaxprEqn) -> list[Any]:
    return list(_programs(tuple(equation.params.values())))


def specs(atoms: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    avals = [atom.aval for atom in atoms]
    return [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]


def with_inputs(jaxpr: Jaxpr, inputs: Sequence[Var]) -> Jaxpr:
    """The same equations, with exactly these arguments and no constants."""
    return jaxpr.replace(constvars=[], invars=list(inputs))


def equations(jaxpr: Jaxpr, repeats: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation at any depth, with the number of times that scans repeat it."""
    for equation in jaxpr.eqns:
        yield equation, repeats
        length = equation.params["length"] if equation.primitive.name == "scan" else 1
        for inner in inner_programs(equation):
            yield from equations(body_of(inner), repeats * length)


def factorises(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _FACTORISATIONS for equation, _ in equations(jaxpr))


def _sizes(jaxpr: Jaxpr) -> Iterator[int]:
    """The elements in each intermediate array, times the number of times that scans repeat it."""
    for equation, repeats in equations(jaxpr):
        for var in equation.outvars:
            yield repeats * math.prod(getattr(var.aval, "shape", ()))


def work(jaxpr: Jaxpr) -> int:
    """A rough cost of one run: the elements computed, and a heuristic 8 for each one read."""
    read = sum(math.prod(getattr(var.aval, "shape", ())) for var in jaxpr.invars)
    return 8 * read + sum(_sizes(jaxpr))


def largest_intermediate(jaxpr: Jaxpr) -> int:
    """Elements in the largest array that reverse mode may have to keep."""
    return max(_sizes(jaxpr), default=1) or 1


def largest_dependent(jaxpr: Jaxpr, sources: Sequence[Var]) -> int:
    """As `largest_intermediate`, among the arrays computed from `sources`."""
    dependent, kept = set(sources), []
    for equation in jaxpr.eqns:
        if any(isinstance(atom, Var) and atom in dependent for atom in equation.invars):
            dependent.update(equation.outvars)
            kept.append(equation)
    return largest_intermediate(jaxpr.replace(eqns=kept))


def rewrite(
    value: Any,
    edit: Callable[[JaxprEqn], JaxprEqn],
    const: Callable[[Any], Any] = lambda array: array,
    opaque: Callable[[JaxprEqn], bool] = lambda equation: False,
) -> Any:
    """Apply `edit` to every equation and `const` to every captured array, at any depth.

    `value` is a program or any parameter of an equation; one that holds no program is returned as
    it is. Inner programs are edited first. Those of an `opaque` equation are left alone.
    """
    inside = functools.partial(rewrite, edit=edit, const=const, opaque=opaque)

    def atom(old: Any) -> Any:
        mutable = isinstance(old, Literal) and isinstance(old.val, np.ndarray | jax.Array)
        return Literal(const(old.val), old.aval) if mutable else old

    def step(old: JaxprEqn) -> JaxprEqn:
        if not opaque(old) and inner_programs(old):
            old = old.replace(params={key: inside(item) for key, item in old.params.items()})
        new = edit(old)
        return new.replace(invars=list(map(atom, new.invars)))

    if is_program(value):
        body = body_of(value)
        parts = {"eqns": list(map(step, body.eqns)), "outvars": list(map(atom, body.outvars))}
        consts = {"consts": list(map(const, value.consts))} if hasattr(value, "consts") else {}
        if body is value:
            return value.replace(**parts, **consts)
        return value.replace(jaxpr=body.replace(**parts), **consts)
    if isinstance(value, tuple) and any(_programs(value)):
        items = [inside(item) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)
    return value


def nested_constants(jaxpr: Jaxpr) -> list[Any]:
    """Arrays captured by jitted helpers, which cannot be lifted into arguments."""
    return [
        const
        for equation, _ in equations(jaxpr)
        for program in inner_programs(equation)
        for const in getattr(program, "consts", ())
    ]


def captured_arrays(program: Any) -> list[Any]:
    """Every array that a program holds, at any depth."""
    body = body_of(program)
    atoms = (atom for equation, _ in equations(body) for atom in equation.invars)
    literals = (atom.val for atom in atoms if isinstance(atom, Literal))
    return [*getattr(program, "consts", ()), *nested_constants(body), *literals]


def _is_jax_function(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "jit":
        return False
    source = body_of(equation.params["jaxpr"]).debug_info.func_filename
    return Path(source or "").is_relative_to(_JAX)


def own_equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation at any depth, except the insides of JAX's library functions."""
    for equation in jaxpr.eqns:
        if not _is_jax_function(equation):
            yield equation
            for inner in inner_programs(equation):
                yield from own_equations(body_of(inner))


def edit_own_equations(jaxpr: Jaxpr, edit: Callable[[JaxprEqn], JaxprEqn]) -> Jaxpr:
    return rewrite(jaxpr, edit, opaque=_is_jax_function)


@functools.cache
def _empty() -> Jaxpr:
    return body_of(jax.make_jaxpr(list)())


def as_function(equation: JaxprEqn) -> Callable[..., list[Any]]:
    """One equation, as a function of its operands that gives the list of its results."""
    inputs, outputs = (
        [Var(a.aval) for a in atoms] for atoms in (equation.invars, equation.outvars)
    )
    step = equation.replace(invars=[*inputs], outvars=outputs)
    alone = _empty().replace(invars=inputs, eqns=[step], outvars=outputs)
    return lambda *operands: jax.core.eval_jaxpr(alone, [], *operands)


def as_call(equation: JaxprEqn, function: Callable[..., Any]) -> JaxprEqn:
    """An equation with the same arguments and results, computed by `function`."""
    called = jax.jit(lambda *operands: function(*operands))
    (call,) = jax.make_jaxpr(called)(*specs(equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def edited(
    function: Callable[..., Any], edit: Callable[[JaxprEqn], JaxprEqn]
) -> Callable[..., Any]:
    """The same function, with every equation of its trace edited.

    High-level steps are expanded first. Their derivative rules are lost, so differentiate before
    calling this.
    """

    @functools.wraps(function, updated=())
    def run(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        operands = [*closed.consts, *jax.tree.leaves(args)]
        body, count = body_of(closed), len(closed.consts)
        whole = jax.jit(lambda *all: jax.core.eval_jaxpr(body, all[:count], *all[count:]))
        expanded = whole.trace(*operands).lojax.jaxpr
        outputs = jaxpr_as_fun(rewrite(expanded, edit))(*operands)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


def without_dead_code(jaxpr: Jaxpr) -> tuple[Jaxpr, set[Var]]:
    """The equations that the results need, and the variables that those read."""
    live, kept = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or live.intersection(equation.outvars):
            live.update(atom for atom in equation.invars if isinstance(atom, Var))
            kept.append(equation)
    return jaxpr.replace(eqns=kept[::-1]), live


def lift_constants(traced: Any) -> tuple[Jaxpr, list[Any]]:
    """Make captured arrays and floats the first arguments, so that new values compile nothing."""
    jaxpr = body_of(traced)
    variables, values = list(jaxpr.constvars), list(traced.consts)

    def lift(atom: Any) -> Any:
        if not isinstance(atom, Literal) or getattr(atom.aval, "dtype", None) != np.float64:
            return atom
        if np.ndim(atom.val) or abs(atom.val) in _FOLDED or not np.isfinite(atom.val):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.float64(atom.val))
        return variables[-1]

    eqns = [e.replace(invars=[lift(atom) for atom in e.invars]) for e in jaxpr.eqns]
    return with_inputs(jaxpr.replace(eqns=eqns), [*variables, *jaxpr.invars]), values


def _one_matrix_at_a_time(equation: JaxprEqn) -> JaxprEqn:
    """Replace a batched factorisation by a `lax.map` over each batch axis."""
    if equation.primitive.name not in _FACTORISATIONS:
        return equation
    avals: list[Any] = [atom.aval for atom in equation.invars]
    batch_axes = max(aval.ndim for aval in avals) - 2
    if batch_axes <= 0:
        return equation

    def apply(axes: int, operands: Sequence[jax.Array]) -> Any:
        if axes == 0:
            return equation.primitive.bind(*operands, **equation.params)
        return jax.lax.map(functools.partial(apply, axes - 1), operands)

    return as_call(equation, lambda *operands: apply(batch_axes, operands))


def unbatch_factorisations(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, with each batched factorisation turned into a loop.

    On a CPU, a batched LAPACK call waits for XLA's own thread pool. As many such calls at once
    as there are threads wait for ever. Rewriting after all differentiation and `vmap` catches
    the batches that the user wrote as well as ours, and leaves everything else vectorised.
    """
    return edited(function, _one_matrix_at_a_time) if on_cpu() else function

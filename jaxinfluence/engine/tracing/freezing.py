"""Makes a traced program independent of the Python objects that it came from.

A custom derivative rule is Python that JAX runs only when it differentiates, with whatever the rule
captures by then. So is each rule of a high-level step. To *freeze* a program is to trace every rule
at once, and the rules that it calls. The traces, with private copies of their arrays, take the
rules' place and join the program's signature.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Jaxpr, JaxprEqn, jaxpr_as_fun

from jaxinfluence.engine.arrays import is_random_key
from jaxinfluence.engine.devices import snapshot
from jaxinfluence.engine.tracing import jaxprs, opening
from jaxinfluence.engine.tracing.fresh import trace_in_double, uncached
from jaxinfluence.engine.tracing.signature import Signature, signature

ORDER = 3
"""Rules are traced at once up to this derivative. A higher rule is traced when it is needed: by
deletion's Taylor polynomial, which is checked against true gradients."""
_KEEP_RULES = -1  # as an order: leave the rules as they are

_OURS = (str(Path(__file__).parents[2] / folder) for folder in ("special", "models"))
_LIBRARIES = (str(Path(jax.__file__).parent), *_OURS)

Moving = tuple[int, ...]
"""The positions of the arguments in which a derivative is taken."""
Tracer = Callable[..., tuple[Callable[..., Any], Any]]
"""Gives a function's frozen trace at these arguments, and the shapes of its results."""


def private_copy(array: Any) -> Any:
    """A copy that is tied to no device, and outlives a change to the original or its donation."""
    if is_random_key(array):
        bits: Any = np.array(jax.random.key_data(array))
        return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(array))
    if np.ndim(array) == 0 or array.dtype == jax.dtypes.float0:
        return np.array(array)
    return snapshot(array) if getattr(array, "is_fully_addressable", True) else array


def _inexact(atoms: Sequence[Any]) -> Moving:
    """The positions of the real or complex atoms, which alone have derivatives."""
    return tuple(i for i, atom in enumerate(atoms) if jnp.issubdtype(atom.aval.dtype, jnp.inexact))


def _instantiate_zero(tangent: Any) -> Any:
    return jnp.zeros(tangent.shape, tangent.dtype) if isinstance(tangent, SymbolicZero) else tangent


def _as_function_of(
    equation: JaxprEqn, arguments: Sequence[Any], moving: Moving
) -> Callable[..., Any]:
    """The equation as a function of the `moving` arguments, with the others held fixed.

    It returns the inexact results, and then all results, as `has_aux=True` expects.
    """
    step = jaxprs.as_function(equation)

    def function(*moved: Any) -> Any:
        given = dict(enumerate(arguments)) | dict(zip(moving, moved, strict=True))
        results = step(*given.values())
        return [results[i] for i in _inexact(equation.outvars)], results

    return function


def _differentiable_arguments(equation: JaxprEqn, rule: Callable[[Moving], Any]) -> Moving | None:
    """The most arguments in which the rule can be traced; None if tracing fails otherwise.

    A rule has no derivative in the values that its function closes over. They come first, but JAX
    forgets how many when it transforms them, so leading arguments are dropped until JAX accepts.
    """
    closed_over = equation.params.get("num_consts", 0)
    moving = tuple(i for i in _inexact(equation.invars) if i >= closed_over)
    while moving:
        try:
            rule(moving)
            break
        except Exception as error:  # it may never be needed; if it is, the kernel will explain
            if type(error).__name__ != "CustomVJPException":
                return None
            moving = moving[1:]
    return moving


def _push_nonzero(push: Callable[..., Any], arguments: Any, tangents: list[Any]) -> Any:
    """`push(arguments, tangents)`, where some tangents are symbolic zeros.

    An array of zeros would give 0 × ∞ where an argument that is held fixed has an infinite slope.
    As `push` is linear in the tangents, it equals its own derivative in those that are given.
    """
    given = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}
    if len(given) == len(tangents):
        return push(arguments, tangents)
    zeros = [jnp.zeros(t.shape, t.dtype) for t in tangents]

    def linear(some: dict[int, Any]) -> Any:
        return push(arguments, [some.get(i, zero) for i, zero in enumerate(zeros)])

    return jax.jvp(linear, ({i: zeros[i] for i in given},), (given,), has_aux=True)[1:]


def _with_frozen_jvp(equation: JaxprEqn, primal: Callable[..., Any], traced: Tracer) -> Any:
    """The step as a `custom_jvp`, and a function that traces its rule now.

    The new rule replays a trace of `jax.jvp` of the original step. The second function returns the
    result of `_differentiable_arguments`.
    """
    specs, function = jaxprs.specs(equation.invars), jax.custom_jvp(primal)

    @functools.cache
    def rule(moving: Moving) -> Callable[..., Any]:
        def push(arguments: Any, tangents: Any) -> Any:
            call, at = _as_function_of(equation, arguments, moving), [arguments[i] for i in moving]
            return jax.jvp(call, at, tangents, has_aux=True)[1:]

        return traced(push, specs, [specs[i] for i in moving])[0]

    differentiable = functools.cache(lambda: _differentiable_arguments(equation, rule))

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(arguments: Any, tangents: Any) -> Any:
        perturbed = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        moving = _arguments_for_rule(equation, perturbed, differentiable())
        own = [tangents[i] for i in moving]
        if not equation.params.get("symbolic_zeros", True):  # such a rule expects arrays
            own = list(map(_instantiate_zero, own))
        changes, results = _push_nonzero(rule(moving), arguments, own)
        moved = dict(zip(_inexact(equation.outvars), changes, strict=True))
        return results, [
            moved[i] if i in moved else np.zeros(np.shape(result), jax.dtypes.float0)
            for i, result in enumerate(results)
        ]

    return function, differentiable


def _with_frozen_vjp(equation: JaxprEqn, primal: Callable[..., Any], traced: Tracer) -> Any:
    """As `_with_frozen_jvp`, for a step that has only a reverse rule.

    The forward and backward passes of `jax.vjp` are traced separately. `tape` is the pullback that
    joins them: a pytree whose leaves are the residuals.
    """
    specs, function = jaxprs.specs(equation.invars), jax.custom_vjp(primal)
    inexact = _inexact(equation.outvars)

    @functools.cache
    def rule(moving: Moving) -> Callable[..., Any]:
        def record(arguments: Any) -> Any:
            call, at = _as_function_of(equation, arguments, moving), [arguments[i] for i in moving]
            return jax.vjp(call, *at, has_aux=True)[1:]

        forward, (tape, results) = traced(record, specs)
        backward, _ = traced(lambda pull, cts: pull(cts), tape, [results[i] for i in inexact])

        def pull_back(residuals: Any, cotangents: Any) -> Any:
            pulled = backward(residuals, [_instantiate_zero(cotangents[i]) for i in inexact])
            return tuple(map(dict(zip(moving, pulled, strict=True)).get, range(len(specs))))

        def run(arguments: Any) -> Any:
            tape, results = forward(arguments)
            return results, jax.tree_util.Partial(pull_back, jax.tree.leaves(tape))

        return run

    differentiable = functools.cache(lambda: _differentiable_arguments(equation, rule))

    def start(*arguments: Any) -> Any:
        moving = _arguments_for_rule(
            equation, [argument.perturbed for argument in arguments], differentiable()
        )
        return rule(moving)([argument.value for argument in arguments])

    function.defvjp(start, lambda pull, cotangents: pull(cotangents), symbolic_zeros=True)
    return function, differentiable


def _arguments_for_rule(
    equation: JaxprEqn, perturbed: Sequence[bool], differentiable: Moving | None
) -> Moving:
    """The perturbed arguments and all differentiable ones, so that one trace usually serves."""
    return tuple(
        i for i in _inexact(equation.invars) if perturbed[i] or i in (differentiable or ())
    )


def _may_have_rule(equation: JaxprEqn) -> bool:
    return equation.primitive.name in opening.CUSTOM_RULES or not opening.is_plain(equation)


def _has_forward_rule(equation: JaxprEqn) -> bool:
    """Whether a high-level step has a forward derivative. Only trying one can tell."""
    specs, last = jaxprs.specs(equation.invars), _inexact(equation.invars)[-1:]

    def push(*arguments: Any) -> Any:
        at = [arguments[i] for i in last]
        return jax.jvp(_as_function_of(equation, arguments, last), at, at, has_aux=True)[1]

    try:
        jax.jit(push).trace(*specs).lojax  # noqa: B018
    except Exception:
        return False
    return True


def _is_library_rule(equation: JaxprEqn) -> bool:
    """Whether JAX or this package wrote the rule, and not merely wrapped it, as `defjvps` does."""
    rules = [item.debug_info for item in equation.params.values() if hasattr(item, "call_wrapped")]
    files = [rule.func_filename or "" for rule in rules]
    return bool(files) and all(
        file.startswith(_LIBRARIES) and "custom_derivatives" not in file for file in files
    )


def _order_needed(trace: Any, order: int) -> int:
    """The order to which the rules inside the trace of a library's rule must be frozen.

    Unless a user's rule is among them, the higher rules follow from this one and can wait. That
    matters because their cost doubles with each order.
    """
    body = jaxprs.body_of(trace)
    if not all(_is_library_rule(e) for e, _ in jaxprs.equations(body) if _may_have_rule(e)):
        return order
    return 0 if trace.consts or jaxprs.nested_constants(body) else _KEEP_RULES


class Freezer:
    """Freezes one program.

    Attributes:
        rules: Every rule that was traced, at any depth, opened.
        signatures: Those of the rules, in the order in which they were met.
        reverse_only: Whether any step has a reverse rule and no forward one.
    """

    def __init__(self) -> None:
        self.rules: list[Jaxpr] = []
        self.signatures: list[Signature] = []
        self.reverse_only = False
        self._copies: dict[Any, tuple[Any, Any]] = {}
        self._frozen: dict[tuple[int, int], tuple[JaxprEqn, JaxprEqn, list[Signature]]] = {}

    def _copy(self, array: Any) -> Any:
        """One copy for each array, which also serves a rule that is traced late."""
        key = str(array.__array_interface__) if isinstance(array, np.ndarray) else id(array)
        if key not in self._copies:
            with jax.ensure_compile_time_eval():
                self._copies[key] = array, private_copy(array)
        return self._copies[key][1]

    def _traced(
        self, order: int, library: bool, function: Callable[..., Any], *arguments: Any
    ) -> Any:
        """Trace a rule, freeze the trace to `order`, and record it. See `Tracer` for the result."""

        def run_rule(*arguments: Any) -> Any:
            with contextlib.nullcontext() if library else uncached():
                return function(*arguments)

        closed, shapes = trace_in_double(run_rule, *arguments)
        closed = self.freeze(closed, _order_needed(closed, order) if library else order)
        opened, structure = opening.opened(closed), jax.tree.structure(shapes)
        self.rules.append(jaxprs.body_of(opened))
        self.signatures.append(signature(opened))

        def run(*arguments: Any) -> Any:
            return jax.tree.unflatten(structure, jaxpr_as_fun(closed)(*jax.tree.leaves(arguments)))

        return run, shapes

    def _replace_rule(self, equation: JaxprEqn, order: int) -> JaxprEqn:
        """The same step, with a frozen trace in place of its Python derivative rule."""
        name = equation.primitive.name
        custom = name in opening.CUSTOM_RULES
        body = equation.params["call_jaxpr"] if custom else opening.expansion(equation)
        if body is None:  # an opaque step keeps its rules, but any programs in it are frozen
            inner = {key: self.freeze(item, order) for key, item in equation.params.items()}
            return equation.replace(params=inner)
        # A function with a rule is never differentiated itself, so its inner rules never run.
        body = self.freeze(body, _KEEP_RULES)
        primal = jaxpr_as_fun(body)
        if custom:
            equation = equation.replace(params={**equation.params, "call_jaxpr": body})
        if order == _KEEP_RULES or not (_inexact(equation.invars) and _inexact(equation.outvars)):
            return equation if custom else jaxprs.as_call(equation, primal)
        reverse = name == "custom_vjp_call" if custom else not _has_forward_rule(equation)
        self.reverse_only |= reverse
        traced = functools.partial(self._traced, max(order - 1, 0), _is_library_rule(equation))
        freeze_rule = _with_frozen_vjp if reverse else _with_frozen_jvp
        function, trace_rule = freeze_rule(equation, lambda *at: primal(*at), traced)
        # A rule that cannot be traced cannot be compared, so the program must share no kernel.
        if order and trace_rule() is None:
            self.signatures.append(Signature.unique())
        (call,) = jax.make_jaxpr(function)(*jaxprs.specs(equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    def freeze(self, program: Any, order: int = ORDER) -> Any:
        """The same program with its own arrays, and with its rules fixed to this order."""

        def edit(equation: JaxprEqn) -> JaxprEqn:
            if not _may_have_rule(equation):
                return equation
            key, first = (id(equation), order), len(self.signatures)
            if key in self._frozen:  # a jitted function that is called again
                self.signatures += self._frozen[key][2]
            else:
                frozen = self._replace_rule(equation, order)
                self._frozen[key] = equation, frozen, self.signatures[first:]
            return self._frozen[key][1]

        return jaxprs.rewrite(program, edit, self._copy, opaque=_may_have_rule)

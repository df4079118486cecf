"""Turns a Python function into a program whose captured arrays are arguments.

A function is traced afresh for each fit, so it sees today's captured values. Programs with
the same structure compare equal, so they share compiled kernels.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxinfluence.engine.arrays import Inputs, is_random_key
from jaxinfluence.engine.devices import own_settings, put
from jaxinfluence.engine.tracing import jaxprs, opening
from jaxinfluence.engine.tracing.freezing import Freezer, private_copy
from jaxinfluence.engine.tracing.fresh import trace_in_double
from jaxinfluence.engine.tracing.inlining import inlined
from jaxinfluence.engine.tracing.reverse_only import with_forward_mode
from jaxinfluence.engine.tracing.signature import Signature, signature
from jaxinfluence.errors import InputError, warn

Specs = Mapping[str, jax.ShapeDtypeStruct]
Function = Callable[[Any, Inputs], Any]

_LOW_PRECISION = (np.dtype(np.float32), np.dtype(np.float16), np.dtype(jnp.bfloat16))


@dataclass(frozen=True)
class Code:
    """A program's structure, without its captured values.

    Attributes:
        reads: The inputs that it uses, in the order of its arguments.
        outputs: The pytree structure of its results.
        length: For a series, the length to which shorter inputs are padded. Otherwise 0.
        jaxpr: For differentiating. Its arguments are the captured values, x and the inputs.
        opened: The same with its high-level steps expanded, for reading.
        opaque: The names of any steps that could not be opened, in it or in its rules.
        uses_x: Whether the result is computed from x at all.
        factorises: Whether it or a derivative rule factorises a matrix.
        single_precision: Whether any value in it is a float of 32 bits or fewer.
        reverse_only: Whether it is a scalar with a step that has no forward derivative.
        footprint: Elements in the largest array that reverse mode may keep.
        row_footprint: The same, among the arrays that depend on the inputs.
    """

    signature: Signature
    reads: tuple[str, ...]
    outputs: Any
    length: int
    jaxpr: Jaxpr = field(compare=False, repr=False)
    opened: Jaxpr = field(compare=False, repr=False)
    opaque: frozenset[str] = field(compare=False)
    uses_x: bool = field(compare=False)
    factorises: bool = field(compare=False)
    reverse_only: bool = field(compare=False)
    footprint: int = field(compare=False)
    row_footprint: int = field(compare=False)
    single_precision: bool = field(compare=False)

    @functools.cached_property
    def flat(self) -> Jaxpr:
        """The jaxpr with short calls inlined, which is the one that is run.

        `jaxpr` keeps the calls, since they tell JAX's code from the user's.
        """
        return inlined(self.jaxpr)


@dataclass(frozen=True)
class _Recipe:
    """What is needed to trace a program again. It is pickled in place of the jaxpr."""

    function: Function
    size: int
    specs: dict[str, tuple[tuple[int, ...], Any]]
    length: int = 0


def _zero_padded(array: Any, length: int) -> Any:
    return jnp.pad(array, (0, length - len(array))) if length and len(array) < length else array


@jax.tree_util.register_pytree_node_class
class Program:
    """f(x, inputs) for a flat vector x and named arrays. A pytree of its captured values."""

    def __init__(self, code: Code, consts: Sequence[Any], recipe: _Recipe | None = None) -> None:
        self.code, self.consts, self._recipe = code, list(consts), recipe

    def __call__(self, x: Any, inputs: Inputs) -> Any:
        code = self.code

        def run(*arguments: Any) -> Any:
            return jax.tree.unflatten(code.outputs, jax.core.eval_jaxpr(code.flat, [], *arguments))

        function = with_forward_mode(run) if code.reverse_only else run
        arrays = (_zero_padded(inputs[name], code.length) for name in code.reads)
        return function(*self.consts, x, *arrays)

    def tree_flatten(self) -> tuple[list[Any], Code]:
        return self.consts, self.code

    @classmethod
    def tree_unflatten(cls, code: Code, consts: Sequence[Any]) -> "Program":
        return cls(code, consts)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._recipe, self.code.signature.structure, jax.device_get(self.consts))


def _restore(recipe: _Recipe, structure: str, consts: list[Any]) -> Program:
    """Unpickle a program: trace it again, check its structure, and give it the saved values."""
    code = _build(recipe).code
    if code.signature.structure != structure:
        raise InputError(
            "The pickled fit's function, or something that it captures, has changed since the "
            "fit was made. Fit again."
        )
    return Program(code, put(consts), recipe)


def specs_of(inputs: Inputs, per_row: bool = False) -> dict[str, jax.ShapeDtypeStruct]:
    """Shapes of whole inputs, or of one of their rows."""
    return {
        name: jax.ShapeDtypeStruct(array.shape[1:] if per_row else array.shape, array.dtype)
        for name, array in inputs.items()
    }


def _in_single_precision(jaxpr: Jaxpr) -> bool:
    atoms = (a for e, _ in jaxprs.equations(jaxpr) for a in (*e.invars, *e.outvars))
    return any(getattr(atom.aval, "dtype", None) in _LOW_PRECISION for atom in atoms)


def _build(recipe: _Recipe) -> Program:
    """Trace, make captured values arguments, drop unused inputs, and freeze the custom rules."""

    def flat(x: jax.Array, *arrays: jax.Array) -> Any:
        return recipe.function(x, dict(zip(recipe.specs, arrays, strict=True)))

    specs = [((recipe.size,), np.float64), *recipe.specs.values()]
    with own_settings():
        closed, shapes = trace_in_double(flat, *(jax.ShapeDtypeStruct(*spec) for spec in specs))
        jaxpr, consts = jaxprs.lift_constants(closed)
        jaxpr, used = jaxprs.without_dead_code(jaxpr)
        x, *columns = jaxpr.invars[len(consts) :]
        reads = {name: var for name, var in zip(recipe.specs, columns, strict=True) if var in used}
        jaxpr = jaxprs.with_inputs(jaxpr, [*jaxpr.invars[: len(consts)], x, *reads.values()])
        freezer = Freezer()
        jaxpr = freezer.freeze(jaxpr)
        opened = opening.opened(jaxpr)
        code = Code(
            signature=signature(opened, freezer.signatures),
            reads=tuple(reads),
            outputs=jax.tree.structure(shapes),
            length=recipe.length,
            jaxpr=jaxpr,
            opened=opened,
            opaque=frozenset().union(*map(opening.opaque_steps, [opened, *freezer.rules])),
            uses_x=x in used,
            factorises=any(map(jaxprs.factorises, [opened, *freezer.rules])),
            reverse_only=freezer.reverse_only and getattr(shapes, "shape", None) == (),
            footprint=jaxprs.largest_intermediate(opened),
            row_footprint=jaxprs.largest_dependent(opened, list(reads.values())),
            single_precision=_in_single_precision(opened),
        )
        return Program(code, put(list(map(private_copy, consts))), recipe)


def trace(function: Function, size: int, specs: Specs, length: int = 0) -> Program:
    """Trace `function(x, inputs)` in float64. It calls any user's code as a `UserFunction`.

    With `length`, the inputs are series of up to so many points, and shorter ones end in zeros.
    """
    shapes = {name: ((length,) if length else s.shape, s.dtype) for name, s in specs.items()}
    return _build(_Recipe(function, size, shapes, length))


def numbers_in(program: Program) -> list[float]:
    """The single numbers that are written in the function, or captured by it."""
    atoms = (atom for eqn, _ in jaxprs.equations(program.code.opened) for atom in eqn.invars)
    values = [*program.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
    arrays = (np.asarray(v) for v in values if np.size(v) == 1 and not is_random_key(v))
    return [float(array.item()) for array in arrays if array.dtype.kind in "fi"]


def require_scalar(value: Any, role: str, cure: str) -> jax.Array:
    """For use while tracing: the value as a float64 scalar, or an error with the cure."""
    if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float | complex):
        raise InputError(f"{role} must return one number, not {type(value).__name__}.")
    array = jnp.asarray(value)
    if array.size != 1:
        raise InputError(
            f"{role} must return a scalar, but returned a vector or array of shape "
            f"{array.shape}. {cure}"
        )
    if jnp.iscomplexobj(array):
        raise InputError(f"{role} must return a real number, not a complex one.")
    return array.reshape(()).astype(jnp.float64)


def warn_of_single_precision(program: Program, role: str) -> None:
    if program.code.single_precision:
        warn(
            f"{role} captures or computes a float32 array, which has already lost digits: results "
            "may be right to about 6 digits or fewer. Keep captured data as NumPy float64 "
            "(jnp.array makes float32 unless jax_enable_x64 is on), or pass them as `data`."
        )


def looks_up(program: Program, least: int) -> bool:
    """Whether it indexes into an array of at least so many entries."""
    return any(
        equation.primitive.name in ("gather", "dynamic_slice")
        and jaxprs.specs(equation.invars[:1])[0].size >= least
        for equation, _ in jaxprs.equations(program.code.opened)
    )

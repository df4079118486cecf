"""Follows the code −1, which pandas gives a missing level, to wherever it is used as an index.

This is a form of dynamic taint analysis. The code is replaced by a *mark*: its value plus an offset
that real data are unlikely to hold. Steps that only move values carry the mark along, and so may
arithmetic. Any other step sees the value itself, so masks work as written. The program is built in
two variants, 0 and 1, which differ only where a mark arrives as an index. `indexing` compares their
results.
"""

import enum
import functools
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jax.lax import GatherScatterMode

from jaxinfluence.engine.tolerances import INDEX_CHECK_PERTURBATION
from jaxinfluence.engine.tracing import jaxprs, opening

# Operations that rearrange values and compute none.
_MOVES = frozenset(
    {"broadcast_in_dim", "concatenate", "copy", "pad", "reshape", "rev", "select_n", "slice"}
    | {"split", "squeeze", "stack", "stop_gradient", "tile", "transpose", "unstack"}
)
# Without max, min and abs, by which a user says where a negative code is to go.
_ARITHMETIC = frozenset({"add", "sub", "mul", "div", "rem", "neg", "floor", "ceil", "round"})
# With under this share of an average level's cases, −1 is not taken for a level like the others. A
# heuristic: equally likely levels of 20 cases each fall below it about once in a hundred times.
_RARE_LEVEL = 0.5


class Through(enum.Enum):
    """The arithmetic that a mark survives."""

    NOTHING = enum.auto()
    ALL = enum.auto()
    ALL_BUT_ADDING_ONE = enum.auto()
    """Adding 1 is how levels that count from −1 become positions."""


def perturbed(read: jax.Array, where: Any, variant: int) -> jax.Array:
    """The values that were read, changed at `where` by an amount that depends on the variant."""
    if jnp.issubdtype(read.dtype, jnp.inexact):
        return jnp.where(
            where,
            read
            + (1 + variant) * INDEX_CHECK_PERTURBATION * (abs(read) + INDEX_CHECK_PERTURBATION),
            read,
        )
    if jnp.issubdtype(read.dtype, jnp.integer) or read.dtype == bool:
        return jnp.where(where, read ^ jnp.asarray(variant, read.dtype), read)
    return read


def _can_be_marked(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.signedinteger) or dtype in (np.float32, np.float64)


def has_missing_code(array: Any) -> bool:
    """Whether it holds whole numbers, of which the least is −1."""
    if not _can_be_marked(array.dtype) or not array.ndim:
        return False
    values = np.asarray(array)
    if values.min(initial=0) != -1:
        return False
    # In parts, so that rounding a large array needs little memory.
    parts = np.array_split(values, min(len(values), 1 + values.size // 2**20))
    return values.dtype.kind == "i" or all(np.array_equal(part, part.round()) for part in parts)


def holds_levels(array: Any) -> bool:
    """Whether a captured array looks like codes of levels, with one missing.

    Levels recur, unlike positions such as [0, −1].
    """
    return has_missing_code(array) and np.unique(np.asarray(array)).size < array.size


def has_negative_codes(array: Any) -> bool:
    """Whether it holds integers of both signs that reach below −1, as 2·g + h does for g = −1."""
    if array.dtype.kind != "i" or not array.ndim:
        return False
    values = np.asarray(array)
    return bool(values.min(initial=0) < -1 and values.max() >= 0)


def doubtful_arithmetic(array: Any) -> Through:
    """The arithmetic after which the −1 in this array may still stand for a missing level.

    There is none for contrasts, which are ±1 or a balanced −1, 0 and 1, nor for positions such as
    a lag's, which do not recur.
    """
    values, counts = np.unique(np.asarray(array), return_counts=True)
    if len(values) < 3 or counts[1:].max() == 1:
        return Through.NOTHING
    if counts[0] < _RARE_LEVEL * counts[1:].mean():
        return Through.ALL
    return Through.NOTHING if values[-1] == 1 else Through.ALL_BUT_ADDING_ONE


def _offset(dtype: Any) -> tuple[Any, int]:
    """The mark of −1, which is hugely negative, and how far from −1 a marked value may be.

    The type holds every mark exactly, so a narrow one can mark only −1.
    """
    dtype = np.dtype(dtype)
    if dtype.kind == "f":
        return (dtype.type(-1.5 * 2.0**52), 2**28) if dtype.itemsize == 8 else (-(2.0**100), 0)
    reach = 2**28 if dtype.itemsize >= 4 else 0
    return dtype.type(np.iinfo(dtype).min + 5 + reach), reach


def marked(array: Any, where: Any = None) -> Any:
    """The array with its whole numbers marked at `where`, by default wherever it is negative."""
    xp = np if isinstance(array, np.ndarray) else jnp
    offset, reach = _offset(array.dtype)
    fits = (array >= -1 - reach) & (array <= reach - 1) & (array == xp.round(array))
    return xp.where(fits & (array < 0 if where is None else where), array + 1 + offset, array)


def _is_mark(array: Any) -> Any:
    if not _can_be_marked(array.dtype):
        return jnp.zeros(array.shape, bool)
    offset, reach = _offset(array.dtype)
    return (array >= offset - reach) & (array <= offset + reach)


def _unmarked(array: Any) -> Any:
    if not _can_be_marked(array.dtype):
        return array
    return jnp.where(_is_mark(array), array - _offset(array.dtype)[0] - 1, array)


def _bind(equation: JaxprEqn, *operands: Any, **changed: Any) -> Any:
    return equation.primitive.bind(*operands, **{**equation.params, **changed})


def _on_unmarked(equation: JaxprEqn, variant: int, *operands: Any) -> Any:
    """Run the step as written, with each mark turned back into its value."""
    return _bind(equation, *map(_unmarked, operands))


def _keeping_mark(equation: JaxprEqn, variant: int, code: Any, *others: Any) -> Any:
    """Run the step as written, and mark its result wherever its first operand was marked."""
    result = _on_unmarked(equation, variant, code, *others)
    if not _can_be_marked(result.dtype):
        return result
    # A type too narrow to mark the result still marks the −1 that it came from.
    kept = result if _offset(result.dtype)[1] else jnp.where(_is_mark(code), -1, result)
    return marked(kept, _is_mark(code))


def _arithmetic(equation: JaxprEqn, variant: int, *operands: Any) -> Any:
    """Run the step as written, and mark its result wherever any operand was marked."""
    where = functools.reduce(jnp.logical_or, map(_is_mark, operands))
    return marked(_on_unmarked(equation, variant, *operands), where)


def _adds_one(equation: JaxprEqn) -> bool:
    ones = (isinstance(atom, Literal) and np.all(atom.val == 1) for atom in equation.invars)
    return equation.primitive.name == "add" and any(ones)


def _gather(equation: JaxprEqn, variant: int, array: Any, indices: Any) -> Any:
    """Read the first entry for a marked index, and perturb what was read."""

    def out_of_range(indices: Any) -> Any:
        mode = GatherScatterMode.FILL_OR_DROP
        return _bind(equation, jnp.zeros(array.shape, bool), indices, mode=mode, fill_value=True)

    first = jnp.where(_is_mark(indices), 0, indices)
    return perturbed(
        _bind(equation, array, first), out_of_range(indices) & ~out_of_range(first), variant
    )


def _slice(equation: JaxprEqn, variant: int, array: Any, *starts: Any) -> Any:
    """Perturb a slice that starts at a marked index."""
    missing = jnp.array([*map(_is_mark, starts)]).any()
    return perturbed(_bind(equation, array, *starts), missing, variant)


def _update_slice(equation: JaxprEqn, variant: int, array: Any, update: Any, *starts: Any) -> Any:
    """Variant 1 drops a write that starts at a marked index, and variant 0 makes it."""
    missing = jnp.array([*map(_is_mark, starts)]).any()
    return jnp.where(missing & bool(variant), array, _bind(equation, array, update, *starts))


def _scatter(equation: JaxprEqn, variant: int, array: Any, indices: Any, updates: Any) -> Any:
    """One variant drops the write, and the other makes it in the first entry."""
    indices = jnp.where(_is_mark(indices), 0, indices) if variant else indices
    no_promises = {"unique_indices": False, "indices_are_sorted": False}
    mode = GatherScatterMode.FILL_OR_DROP
    return _bind(equation, _unmarked(array), indices, _unmarked(updates), mode=mode, **no_promises)


def _switch(equation: JaxprEqn, variant: int, low: Any, index: Any, high: Any) -> Any:
    """`lax.switch` clamps its index. For a mark, the variants take the first and last branch."""
    chosen = _on_unmarked(equation, variant, low, index, high)
    return jnp.where(_is_mark(index), high if variant else low, chosen)


def _one_hot(equation: JaxprEqn, variant: int, left: Any, right: Any) -> Any:
    """A comparison with 0, 1, 2, … acts as an index. For a mark, variant 1 negates it."""
    return perturbed(
        _on_unmarked(equation, variant, left, right), _is_mark(left) | _is_mark(right), variant
    )


_INDEXING: dict[str, Callable[..., Any]] = {
    "gather": _gather,
    "dynamic_slice": _slice,
    "dynamic_update_slice": _update_slice,
    "scatter": _scatter,
    "clamp": _switch,
}


def _uses(jaxpr: Jaxpr, through: Through = Through.NOTHING) -> dict[Var, Callable[..., Any]]:
    """The replacement for each step that uses an index or counts one from the end.

    The key is the step's result. A replacement is called as f(equation, variant, *operands).
    """
    uses: dict[Var, Callable[..., Any]] = {}
    ranges: set[Var] = set()  # arrays 0, 1, 2, … and their rearrangements
    sums: dict[Var, Any] = {}  # the first operand of each addition
    # jnp.arange(1, k), as for dummies with a reference level, adds 1 to a range.
    keeps_range = {*_MOVES, "convert_element_type", *["add"] * (through != Through.NOTHING)}
    own = set(map(id, jaxprs.own_equations(jaxpr)))
    for equation, _ in jaxprs.equations(jaxpr):
        name, reads = equation.primitive.name, [a for a in equation.invars if isinstance(a, Var)]
        moves_range = name in keeps_range and ranges.issuperset(reads)
        if name == "iota" or (reads and moves_range):
            ranges.update(equation.outvars)
        elif use := _INDEXING.get("scatter" if name.startswith("scatter") else name):
            uses[equation.outvars[0]] = use
        elif name == "eq" and ranges.intersection(reads):
            uses[equation.outvars[0]] = _one_hot
        elif name == "add":
            sums[equation.outvars[0]] = equation.invars[0]
        elif name == "select_n" or (name == "jit" and id(equation) not in own):
            # JAX counts from the end by choosing between i and i + n.
            uses.update({var: _keeping_mark for var in reads if sums.get(var) in reads})
    return uses


def indexes(jaxpr: Jaxpr) -> bool:
    return bool(_uses(jaxpr, Through.ALL))


def following_marks(
    jaxpr: Jaxpr, variant: int, floats: bool, nested: bool, through: Through
) -> Jaxpr:
    """One variant of the program, for arguments in which −1 is marked.

    `floats` says that some of those are not integers, and `nested` that the codes which jitted
    helpers capture are to be marked too.
    """
    uses = _uses(jaxpr, through)

    def carries(equation: JaxprEqn) -> bool:
        recodes = through == Through.ALL_BUT_ADDING_ONE and _adds_one(equation)
        computes = equation.primitive.name in _ARITHMETIC and may_be_marked(equation.outvars[0])
        return through != Through.NOTHING and computes and not recodes

    def may_be_marked(atom: Any) -> bool:
        dtype = getattr(atom.aval, "dtype", np.dtype(bool))
        return isinstance(atom, Var) and _can_be_marked(dtype) and (floats or dtype.kind == "i")

    def hides_marks(equation: JaxprEqn) -> bool:
        """Whether marks must stay out of the programs that it holds."""
        reduces = equation.primitive.name.startswith(("scatter", "reduce"))
        return reduces or opening.is_opaque(equation)

    def edit(equation: JaxprEqn) -> JaxprEqn:
        name = equation.primitive.name
        passes_on = name in _MOVES or (
            jaxprs.inner_programs(equation) and not hides_marks(equation)
        )
        if passes_on or equation.effects or not any(map(may_be_marked, equation.invars)):
            return equation
        converts = name == "convert_element_type" and may_be_marked(equation.outvars[0])
        step = uses.get(equation.outvars[0], _keeping_mark if converts else _on_unmarked)
        step = _arithmetic if carries(equation) else step
        return jaxprs.as_call(equation, functools.partial(step, equation, variant))

    def const(array: Any) -> Any:
        return marked(array) if nested and holds_levels(array) else array

    return jaxprs.rewrite(jaxpr, edit, const, opaque=hides_marks)


def opaque_readers(jaxpr: Jaxpr, sources: Iterable[Var], within: str = "") -> set[str]:
    """The opaque steps that are given possible codes, which no variant can follow inside.

    A possible code is one of `sources`, a captured array of integers, a float made an integer, or
    an integer or a moved value that comes from one of those. `within` names an opaque step that
    holds this program.
    """
    codes = {*sources, *(var for var in jaxpr.constvars if _is_integer(var) and _aval(var).shape)}
    readers: set[str] = set()
    uses = _uses(jaxpr) if within else {}
    for step in jaxpr.eqns:
        name = step.primitive.name
        given = [isinstance(atom, Var) and atom in codes for atom in step.invars]
        # A custom batching rule hides no value, so there only a use as an index is in doubt.
        batching = name == "custom_vmap_call"
        if any(given) and opening.is_opaque(step) and not batching:
            readers.add(name)
        if any(given) and not uses.keys().isdisjoint(step.outvars):
            readers.add(within)
        for inner in map(jaxprs.body_of, jaxprs.inner_programs(step)):
            # A program's arguments are the step's last operands, in a loop's body and a branch too.
            pairs = zip(reversed(inner.invars), reversed(given), strict=False)
            passed = [var for var, is_code in pairs if is_code]
            readers |= opaque_readers(inner, passed, name if batching else within)
        rounds = name == "convert_element_type" and _aval(step.invars[0]).dtype.kind == "f"
        if any(given) or rounds:
            codes.update(var for var in step.outvars if _is_integer(var) or name in _MOVES)
    return readers


def _aval(atom: Any) -> Any:
    return atom.aval


def _is_integer(var: Any) -> bool:
    return hasattr(var.aval, "dtype") and jnp.issubdtype(var.aval.dtype, jnp.signedinteger)

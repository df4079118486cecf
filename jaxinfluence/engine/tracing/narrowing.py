"""Runs a program on an x in which a whole block of entries is one number, without building x.

The block holds the effects of a large factor. A row that reads one entry of it cannot tell the
difference, and its derivatives then have a few entries where they would have p.

The method is an interpreter of the jaxpr, in which an array made from x is held lazily as
`table[slots]`. Steps that move values act on the slots, elementwise steps act on the table, and any
other step is given the full array.
"""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.devices import own_settings
from jaxinfluence.engine.tracing import jaxprs
from jaxinfluence.engine.tracing.program import Code, Program

_MOVES = {"broadcast_in_dim", "copy", "dynamic_slice", "gather", "reshape", "slice", "squeeze"}
_ELEMENTWISE = {
    "add",
    "div",
    "exp",
    "expm1",
    "log",
    "log1p",
    "logistic",
    "mul",
    "neg",
    "sub",
    "tanh",
}


@dataclass(frozen=True)
class _Lookup:
    """The array `table[slots]`. The slots are floats, so a step takes them as it would values."""

    table: Any
    slots: Any


def _materialised(value: Any) -> Any:
    """The array that a `_Lookup` stands for. Any other value is returned as it is."""
    if not isinstance(value, _Lookup):
        return value
    table, slots = value.table, value.slots
    if len(table) == 1:
        return jnp.broadcast_to(table[0], slots.shape)
    if isinstance(slots, np.ndarray) and np.array_equal(slots, np.arange(len(table))):
        return table
    return table[slots.astype(int)]


def _sliced(equation: JaxprEqn, array: _Lookup) -> Any:
    """A static slice, whose table keeps only the entries that are still used."""
    ends = [equation.params[key] for key in ("start_indices", "limit_indices")]
    slots = array.slots[tuple(map(slice, *ends, equation.params["strides"] or [1] * len(ends[0])))]
    used, renumbered = np.unique(slots.astype(int), return_inverse=True)
    runs = np.split(used, 1 + np.flatnonzero(np.diff(used) > 1)) if len(used) else []
    table = jnp.concatenate([array.table[:0], *(array.table[run[0] : run[-1] + 1] for run in runs)])
    result = _Lookup(table, renumbered.reshape(slots.shape).astype(float))
    return _materialised(result) if slots.size == len(used) else result


def _moved(equation: JaxprEqn, array: _Lookup, *indices: Any) -> Any:
    """Apply a step that only moves values to the slots. A fill value joins the table."""
    table, params = array.table, dict(equation.params)
    if params.get("mode") == GatherScatterMode.FILL_OR_DROP:
        table, params["fill_value"] = jnp.append(table, params["fill_value"]), float(len(table))
    result = _Lookup(table, equation.primitive.bind(array.slots, *indices, **params))
    # Later steps must not see the rest of the table: 0 × NaN is NaN in every derivative.
    return _materialised(result) if result.slots.size < array.slots.size else result


def _concatenated(equation: JaxprEqn, operands: list[Any]) -> _Lookup:
    """Join the tables, and concatenate the slots, each offset to its own table's new place."""
    parts = [
        part
        if isinstance(part, _Lookup)
        else _Lookup(jnp.ravel(part), np.arange(float(part.size)).reshape(part.shape))
        for part in operands
    ]
    offsets = np.cumsum([0, *(len(part.table) for part in parts[:-1])])
    slots = [part.slots + offset for part, offset in zip(parts, offsets, strict=True)]
    table = jnp.concatenate([part.table for part in parts])
    return _Lookup(table, equation.primitive.bind(*slots, **equation.params))


def _apply_to_lookups(equation: JaxprEqn, operands: list[Any]) -> list[Any] | None:
    """The step's results, computed without the full arrays; None if that cannot be done."""
    name, is_lookup = equation.primitive.name, [isinstance(value, _Lookup) for value in operands]
    if not any(is_lookup):
        return None
    if name in ("jit", "pjit"):
        inner = equation.params["jaxpr"]
        return _run(jaxprs.body_of(inner), [*getattr(inner, "consts", ()), *operands])
    if name == "slice" and isinstance(operands[0].slots, np.ndarray):
        return [_sliced(equation, operands[0])]
    if name == "concatenate":
        return [_concatenated(equation, operands)]
    if sum(is_lookup) > 1:
        return None
    if name in _MOVES and is_lookup[0]:
        return [_moved(equation, *operands)]
    array = operands[is_lookup.index(True)]
    if name in _ELEMENTWISE and all(value is array or not np.ndim(value) for value in operands):
        tables = [value.table if value is array else value for value in operands]
        return [_Lookup(equation.primitive.bind(*tables, **equation.params), array.slots)]
    return None


def _run(jaxpr: Jaxpr, arguments: Sequence[Any]) -> list[Any]:
    """Evaluate a jaxpr whose arguments and results may be `_Lookup`s."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], arguments, strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        if (results := _apply_to_lookups(equation, operands)) is None:
            results = jaxprs.as_function(equation)(*map(_materialised, operands))
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _narrowed(code: Code, block: tuple[int, int], table: Any, consts: Any, columns: Any) -> Any:
    """The program's first result, where x[start:stop] are all the table's last entry."""
    start, stop = block
    slots = np.r_[:start, np.full(stop - start, len(table) - 1), start : len(table) - 1]
    return _materialised(
        _run(code.jaxpr, [*consts, _Lookup(table, slots.astype(float)), *columns])[0]
    )


def narrowed(program: Program, block: tuple[int, int], table: Any, inputs: Inputs) -> Any:
    """The program's value with one number in all of x[block[0]:block[1]], for use while tracing.

    `table` holds the entries of x outside the block, and then that number.
    """
    columns = [inputs[name] for name in program.code.reads]
    return _narrowed(program.code, block, table, program.consts, columns)


@functools.lru_cache(maxsize=16)
def narrowed_footprint(code: Code, block: tuple[int, int]) -> int:
    """Elements in the largest array that still depends on x."""
    specs, at = jaxprs.specs(code.jaxpr.invars), len(code.jaxpr.invars) - len(code.reads) - 1
    table = jax.ShapeDtypeStruct((specs[at].size - block[1] + block[0] + 1,), np.float64)
    with own_settings():
        traced = jax.make_jaxpr(functools.partial(_narrowed, code, block))
        jaxpr = jaxprs.body_of(traced(table, specs[:at], specs[at + 1 :]))
    return jaxprs.largest_dependent(jaxpr, jaxpr.invars[:1])

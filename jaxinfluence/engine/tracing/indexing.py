"""Catches indices that JAX accepts in silence: out of range, or the code of a missing level.

Using such an index and masking the result is a common idiom, so only a use that matters counts:
the function is run in two variants, which differ only in what each such use does.
"""

import functools
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.lax import GatherScatterMode

from jaxinfluence.engine.arrays import Floats, Inputs
from jaxinfluence.engine.tolerances import INDEX_CHECK_PERTURBATION, INDEX_CHECK_ROUNDING
from jaxinfluence.engine.tracing import codes, jaxprs
from jaxinfluence.engine.tracing.kernels import kernel
from jaxinfluence.engine.tracing.program import Program
from jaxinfluence.errors import InputError, listing, warn


def _indexed_axes(equation: JaxprEqn) -> Iterator[tuple[int, int]]:
    """For a slice, each axis that takes one entry which may not exist, and its length."""
    array: Any = equation.invars[0].aval
    sizes = zip(equation.invars[1:], equation.params["slice_sizes"], array.shape, strict=True)
    for axis, (start, size, length) in enumerate(sizes):
        if size == 1 and not (isinstance(start, Literal) and 0 <= start.val < length):
            yield axis, length


def _may_clamp(equation: JaxprEqn) -> bool:
    """Whether it indexes without saying what to do out of range."""
    if equation.primitive.name == "gather":
        return bool(equation.params["mode"] == GatherScatterMode.PROMISE_IN_BOUNDS)
    return equation.primitive.name == "dynamic_slice" and any(_indexed_axes(equation))


def _perturbed_read(equation: JaxprEqn, variant: int, array: Any, *indices: Any) -> Any:
    """Read as written, and perturb each value whose index was out of range."""
    read = equation.primitive.bind(array, *indices, **equation.params)
    if equation.primitive.name == "gather":
        filling = {**equation.params, "mode": GatherScatterMode.FILL_OR_DROP, "fill_value": True}
        outside = equation.primitive.bind(jnp.zeros(array.shape, bool), *indices, **filling)
    else:
        checks = [(indices[i] < 0) | (indices[i] >= n) for i, n in _indexed_axes(equation)]
        outside = functools.reduce(jnp.logical_or, checks)
    return codes.perturbed(read, outside, variant)


def _may_drop(equation: JaxprEqn) -> bool:
    writes = equation.primitive.name.startswith("scatter")
    return writes and equation.params["mode"] != GatherScatterMode.CLIP


def _clipped_or_dropped_write(equation: JaxprEqn, variant: int, *operands: Any) -> Any:
    """Variant 0 drops a write that is out of range, and variant 1 makes it at the nearest entry."""
    mode = GatherScatterMode.CLIP if variant else GatherScatterMode.FILL_OR_DROP
    changed = {"mode": mode, "unique_indices": False}
    return equation.primitive.bind(*operands, **{**equation.params, **changed})


@dataclass(frozen=True)
class OutOfRange:
    """Reads that JAX clamps, or writes that it drops.

    Attributes:
        applies: Whether an equation could have this fault.
        step: Its replacement, called as step(equation, variant, *operands).
    """

    applies: Callable[[JaxprEqn], bool]
    step: Callable[..., Any]

    def possible(self, program: Program) -> bool:
        return any(map(self.applies, jaxprs.own_equations(program.code.opened)))

    def run(self, program: Program, variant: int, x: jax.Array, inputs: Inputs) -> Any:
        """Evaluate variant 0 or 1 of the program. JAX's library functions are left as they are."""

        def edit(equation: JaxprEqn) -> JaxprEqn:
            if not self.applies(equation):
                return equation
            return jaxprs.as_call(equation, functools.partial(self.step, equation, variant))

        jaxpr = jaxprs.edit_own_equations(program.code.opened, edit)
        return _rewritten(program, jaxpr, program.consts)(x, inputs)


CLAMPED, DROPPED = (
    OutOfRange(_may_clamp, _perturbed_read),
    OutOfRange(_may_drop, _clipped_or_dropped_write),
)


def _is_one_hot(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "jit" and equation.params["name"].strip("_") == "one_hot"


@dataclass(frozen=True)
class ZeroRow:
    """A code for which `jax.nn.one_hot(code, k)` is all zeros.

    The code −1 is left out, since one_hot(g − 1, k − 1) makes level 0 the reference. With
    `beside_k`, so is k, which may make the last level the reference.
    """

    beside_k: bool = False

    def possible(self, program: Program) -> bool:
        return any(_is_one_hot(step) for step, _ in jaxprs.equations(program.code.opened))

    def _filled(self, equation: JaxprEqn, variant: int, code: jax.Array) -> jax.Array:
        (rows,) = jaxprs.as_function(equation)(code)
        inside = jaxprs.equations(jaxprs.body_of(equation.params["jaxpr"]))
        axis = next(step.params["dimension"] for step, _ in inside if step.primitive.name == "iota")
        k, code = rows.shape[axis], jnp.expand_dims(code, axis)
        zero = ~rows.any(axis, keepdims=True) & (code != -1) & ~((code == k) & self.beside_k)
        if not jnp.issubdtype(rows.dtype, jnp.inexact):
            return codes.perturbed(rows, zero, abs(variant))
        # Unequal shares, so that effects which sum to zero do not cancel.
        shares = 1 / (1 + jax.lax.broadcasted_iota(rows.dtype, rows.shape, axis))
        return rows + variant * INDEX_CHECK_PERTURBATION * zero * shares

    def program(self, program: Program, variant: int) -> Program:
        """The program with each such row moved a small step, `variant` times, from zero."""

        def edit(equation: JaxprEqn) -> JaxprEqn:
            if not _is_one_hot(equation):
                return equation
            return jaxprs.as_call(equation, functools.partial(self._filled, equation, variant))

        return _rewritten(program, jaxprs.rewrite(program.code.opened, edit), program.consts)

    def run(self, program: Program, variant: int, x: jax.Array, inputs: Inputs) -> Any:
        return self.program(program, variant)(x, inputs)


@dataclass(frozen=True)
class MissingCode:
    """The code −1 as an index: in one column, or else in these of the captured arrays.

    Attributes:
        through: The arithmetic that may lie between the code and the index.
        computed: Whether the column has other negative codes, as if computed from a −1.
    """

    column: str | None = None
    captured: tuple[int, ...] = ()
    floats: bool = False
    through: codes.Through = codes.Through.NOTHING
    computed: bool = False

    @property
    def certain(self) -> bool:
        """Whether it is a mistake, since the code −1 itself is the index."""
        return self.through == codes.Through.NOTHING and not self.computed

    @property
    def message(self) -> str:
        holder = "A captured array" if self.column is None else f"Column {self.column!r}"
        if self.computed:
            return f"{holder} has negative codes, as from arithmetic on the −1 of a missing level"
        return f"{holder} has the code −1 of a missing level"

    @property
    def cure(self) -> str:
        if self.certain:
            use, meant = "As an index it would join another level, or none", "the last entry"
            return f"{use}. {_DROP_THEM} If it means {meant}, write that entry's position."
        use = "JAX counts them from the end" if self.computed else "An index is computed from it"
        return (
            f"{use}, so those cases are given some level's entry, or none. {_DROP_THEM} If that is "
            "meant, recode the column so that it counts from 0."
        )

    def run(self, program: Program, variant: int, x: jax.Array, inputs: Inputs) -> Any:
        """Evaluate variant 0 or 1 of the program, with this source's codes marked."""
        jaxpr = codes.following_marks(
            program.code.opened, variant, self.floats, self.column is None, self.through
        )
        consts = [
            codes.marked(c) if i in self.captured else c for i, c in enumerate(program.consts)
        ]
        given = {k: codes.marked(v) if k == self.column else v for k, v in inputs.items()}
        return _rewritten(program, jaxpr, consts)(x, given)


Fault = OutOfRange | ZeroRow | MissingCode

_DROP_THEM = "Drop, recode or mask those cases."
ZERO_ROW_CURE = (
    "JAX gives it a row of zeros, so it has no effect of its own. Check that codes count from 0, "
    "and that the width is the number of levels. To leave out the last level on purpose, write "
    "one_hot(code, k)[..., :-1]."
)
DROPPED_CURE = (
    "JAX drops such a write, as in segment_sum or .at[].add. Check that codes count from 0, and "
    "that there are enough segments. To drop values on purpose, set them to zero or clip the index."
)


def _rewritten(program: Program, jaxpr: Jaxpr, consts: list[Any]) -> Program:
    return Program(replace(program.code, jaxpr=jaxpr, reverse_only=False), consts)


def missing_codes(program: Program, columns: Inputs) -> Iterator[MissingCode]:
    """The ways in which a code −1 might reach an index. For each source the direct one is first."""
    jaxpr = program.code.opened
    if not codes.indexes(jaxpr):
        return

    def ways(direct: MissingCode, arrays: list[Any]) -> Iterator[MissingCode]:
        yield direct
        # Arrays that are marked together are followed only as far as all of them are in doubt.
        doubts = set(map(codes.doubtful_arithmetic, arrays))
        if codes.Through.NOTHING not in doubts:
            through = doubts.pop() if len(doubts) == 1 else codes.Through.ALL_BUT_ADDING_ONE
            yield replace(direct, through=through)

    for name in program.code.reads:
        if codes.has_missing_code(column := columns[name]):
            yield from ways(MissingCode(name, floats=column.dtype.kind == "f"), [column])
        elif codes.has_negative_codes(column):
            yield MissingCode(name, computed=True)
    arrays = [*program.consts, *jaxprs.nested_constants(jaxpr)]
    if found := {i: array for i, array in enumerate(arrays) if codes.holds_levels(array)}:
        floats = any(array.dtype.kind == "f" for array in found.values())
        yield from ways(MissingCode(None, tuple(found), floats), list(found.values()))


def warn_of_unchecked_codes(program: Program, columns: Inputs, role: str) -> None:
    """Say so if integers, or a column with the code −1, reach a step that cannot be checked."""
    code = program.code
    if not code.opaque:
        return
    arguments: list[Any] = [*program.consts, None, *(columns[name] for name in code.reads)]
    sources = [
        var
        for var, array in zip(code.opened.invars, arguments, strict=True)
        if np.ndim(array) and (array.dtype.kind == "i" or codes.has_missing_code(array))
    ]
    if steps := codes.opaque_readers(code.opened, sources):
        warn(
            f"{role} passes whole numbers to {listing(sorted(steps))}, whose inside cannot be "
            "checked. If they are indices, make sure that all are in range, and that none is the "
            "code −1 of a missing level. To have that checked, index in JAX before that step."
        )


@kernel
def matters(program: Program, x: jax.Array, inputs: Inputs, *, rows: int, fault: Fault) -> Any:
    """Whether the fault changes the result: for each of `rows` rows, or with 0 for the whole."""

    def differs(inputs: Inputs) -> jax.Array:
        first, second = (jax.tree.leaves(fault.run(program, v, x, inputs)) for v in (0, 1))
        changes = [
            (abs(a - b) > INDEX_CHECK_ROUNDING * abs(a)) | (jnp.isfinite(a) != jnp.isfinite(b))
            for a, b in zip(first, second, strict=True)
        ]
        return jnp.array([change.any() for change in changes]).any()

    return jax.vmap(differs, axis_size=rows)(inputs) if rows else differs(inputs)


def clamping_cure(integers: Collection[str] = ()) -> str:
    source = f"It may come from {listing(integers)}. " if integers else ""
    return (
        f"{source}JAX would read the last entry instead. Check that codes count from 0, and that "
        "each parameter array is long enough. To clamp on purpose, use jnp.clip on the index."
    )


def require_in_range(program: Program, x: Floats, inputs: Inputs, role: str) -> None:
    """Refuse a read out of range or a missing code that affects the result at x.

    What may be meant, such as a dropped write or arithmetic on a code, only brings a warning.
    """
    read = {name: inputs[name] for name in program.code.reads}
    found = functools.partial(matters, program, x, read, rows=0)
    if CLAMPED.possible(program) and found(fault=CLAMPED):
        raise InputError(f"An index is out of range in {role}. {clamping_cure()}")
    for code in missing_codes(program, read):
        if found(fault=code):
            message = f"{code.message}, which {role} uses. {code.cure}"
            if code.certain:
                raise InputError(message)
            warn(message)
    if (stray := ZeroRow(beside_k=True)).possible(program) and found(fault=stray):
        warn(f"A code is outside the width of one_hot in {role}. {ZERO_ROW_CURE}")
    if DROPPED.possible(program) and found(fault=DROPPED):
        warn(f"A write is out of range in {role}. {DROPPED_CURE}")
    warn_of_unchecked_codes(program, read, role)

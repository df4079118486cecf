"""Reads from one case's log-density where its parameters and its data meet.

The method is our own, a forward data-flow analysis. A *total* is a sum, over an axis as long as the
data, of terms that depend on the parameters and on a captured array with such an axis. A sound
log-density may hold one, as a kernel expansion, a risk set or a shared penalty does. But it then
has a term of its own too, in which the parameters meet the case in some other way than through a
multiple of a total.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

from jax.extend.core import JaxprEqn, Var

from jaxinfluence.engine.arrays import Inputs
from jaxinfluence.engine.tracing import jaxprs, opening
from jaxinfluence.engine.tracing.program import Program

_ADDITIVE = frozenset(
    {"add", "add_any", "sub", "neg", "reduce_sum"}
    | {"broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze"}
)
_COMPARISONS = frozenset({"eq", "ne", "lt", "le", "gt", "ge"})


@dataclass(frozen=True)
class Dependence:
    """What a value is computed from.

    Attributes:
        theta: The parameters, or a latent variable.
        case: The case's data.
        captured: A captured array with an axis as long as the data.
        picks: Something by which the case may pick its own entries along such an axis.
        total: Whether it adds a multiple of a total.
        own: Whether it adds any other term that depends on both the parameters and the case.
    """

    theta: bool = False
    case: bool = False
    captured: bool = False
    picks: bool = False
    total: bool = False
    own: bool = False


def _shape(atom: Any) -> tuple[int, ...]:
    return tuple(getattr(atom.aval, "shape", ()))


def _called(equation: JaxprEqn) -> Any | None:
    """The program that the step does nothing but call, if it is such a step."""
    if equation.primitive.name not in {"jit", "closed_call", "remat2", *opening.CUSTOM_RULES}:
        return None
    values = (value for _, value in opening.deciding_parameters(equation))
    return next(filter(jaxprs.is_program, values), None)


def _sums_over(equation: JaxprEqn, n: int) -> bool:
    """Whether it sums away every axis of length n."""
    if equation.primitive.name not in ("reduce_sum", "dot_general"):
        return False
    return n in _shape(equation.invars[0]) and n not in _shape(equation.outvars[0])


def _of_step(equation: JaxprEqn, given: list[Dependence], n: int) -> Dependence:
    name, totals = equation.primitive.name, [one.total for one in given]
    theta, case, captured, picks, total, own = (
        any(getattr(one, field) for one in given) for field in vars(Dependence())
    )
    # A case picks entries by comparing with them, by writing at an index, or by its own vector.
    chooses = name in _COMPARISONS or name.startswith(("scatter", "dynamic_", "gather"))
    if chooses and any(n in _shape(var) for var in equation.outvars):
        picks |= case and not (theta and name in _COMPARISONS)
    result = Dependence(theta, case, captured, picks, own=theta and case)
    if _sums_over(equation, n) and theta and captured and not picks:
        return replace(result, total=True, own=False)
    if name in _ADDITIVE or (name == "select_n" and total):
        return replace(result, total=total, own=own)
    scales = (name == "mul" and sum(totals) == 1) or (name == "div" and totals == [True, False])
    return replace(result, total=True, own=given[totals.index(True)].own) if scales else result


def _of_results(program: Any, given: Sequence[Dependence], n: int) -> list[Dependence]:
    jaxpr = jaxprs.body_of(program)
    known = {var: Dependence(captured=n in _shape(var)) for var in jaxpr.constvars}
    known.update(zip(jaxpr.invars, given, strict=True))

    def of(atom: Any) -> Dependence:
        return known[atom] if isinstance(atom, Var) else Dependence(captured=n in _shape(atom))

    for equation in jaxpr.eqns:
        operands = list(map(of, equation.invars))
        if (called := _called(equation)) is not None:
            results = _of_results(called, operands, n)
        else:
            results = [_of_step(equation, operands, n)] * len(equation.outvars)
        known.update(zip(equation.outvars, results, strict=True))
    return list(map(of, jaxpr.outvars))


def dependence(program: Program, n: int, latent: Collection[str] = ()) -> Dependence:
    """That of one case's log-density, for data of n cases. The inputs `latent` count as θ."""
    jaxpr, count = program.code.opened, len(program.consts)
    given = [Dependence(captured=n in _shape(var)) for var in jaxpr.invars[:count]]
    given.append(Dependence(theta=True))
    for name, var in zip(program.code.reads, jaxpr.invars[count + 1 :], strict=True):
        case = Dependence(case=True, picks=n in _shape(var))
        given.append(Dependence(theta=True) if name in latent else case)
    return _of_results(jaxpr, given, n)[0]


def intermediates(program: Program, x: Any, inputs: Inputs, name: str) -> list[list[Any]]:
    """For use while tracing: the floats that the program computes from x, outside any loop.

    They come as two lists of flat arrays: those that depend on the input `name`, and the rest.
    """
    found: list[list[Any]] = [[], []]

    def run(closed: Any, given: list[tuple[Any, bool, bool]]) -> list[tuple[Any, bool, bool]]:
        """Each value comes with whether it depends on x, and whether on the input."""
        jaxpr, consts = jaxprs.body_of(closed), getattr(closed, "consts", ())
        known = {var: (c, False, False) for var, c in zip(jaxpr.constvars, consts, strict=True)}
        known.update(zip(jaxpr.invars, given, strict=True))

        def of(atom: Any) -> tuple[Any, bool, bool]:
            return known[atom] if isinstance(atom, Var) else (atom.val, False, False)

        for equation in jaxpr.eqns:
            operands = list(map(of, equation.invars))
            if (called := _called(equation)) is not None:
                results = run(called, operands)
            else:
                on_x, on_input = (any(operand[i] for operand in operands) for i in (1, 2))
                values = jaxprs.as_function(equation)(*(operand[0] for operand in operands))
                results = [(value, on_x, on_input) for value in values]
                found[not on_input] += [v.ravel() for v in values if on_x and v.dtype == float]
            known.update(zip(equation.outvars, results, strict=True))
        return list(map(of, jaxpr.outvars))

    arguments = [(const, False, False) for const in program.consts]
    arguments += [(x, True, False), *((inputs[k], False, k == name) for k in program.code.reads)]
    run(program.code.opened, arguments)
    return found

"""Inlines a program's calls to short jitted functions, such as `jnp.where` and `jnp.pad`.

Every derivative of a call is a new program for JAX to trace and lower, which for a few operations
costs many times what the operations do.
"""

from typing import Any

from jax.extend.core import Jaxpr, JaxprEqn, Var

from jaxinfluence.engine.tracing import jaxprs

_SHORT = 16  # equations


def _is_short_call(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "jit" or equation.effects:
        return False
    called = equation.params["jaxpr"]
    length = sum(1 for _ in jaxprs.equations(jaxprs.body_of(called)))
    return length <= _SHORT and not getattr(called, "consts", ())


def _inline_into(jaxpr: Jaxpr, arguments: list[Any], into: list[JaxprEqn]) -> list[Any]:
    """Append the equations to `into`, applied to `arguments`, and return the result atoms.

    Each result gets a new variable, since one function may be inlined several times.
    """
    names = dict(zip(jaxpr.invars, arguments, strict=True))

    def renamed(atoms: Any) -> list[Any]:
        return [names.get(atom, atom) if isinstance(atom, Var) else atom for atom in atoms]

    for equation in jaxpr.eqns:
        operands, params = renamed(equation.invars), equation.params
        if _is_short_call(equation):
            results = _inline_into(jaxprs.body_of(params["jaxpr"]), operands, into)
        else:
            if equation.primitive.name == "scan":
                params = {**params, "jaxpr": inlined(params["jaxpr"])}
            results = [Var(var.aval) for var in equation.outvars]
            into.append(equation.replace(invars=operands, outvars=results, params=params))
        names.update(zip(equation.outvars, results, strict=True))
    return renamed(jaxpr.outvars)


def inlined(program: Any) -> Any:
    """The same program with its short calls inlined, in the bodies of scans too."""
    body, equations = jaxprs.body_of(program), list[JaxprEqn]()
    results = _inline_into(body, list(body.invars), equations)
    flat = body.replace(eqns=equations, outvars=results)
    return flat if body is program else program.replace(jaxpr=flat)

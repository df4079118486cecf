"""Compiles pure functions once for each structure and shape, in a least-recently-used cache."""

import functools
import re
import threading
from collections.abc import Callable
from typing import Any

import jax

from jaxinfluence.engine import devices
from jaxinfluence.engine.tracing.compiling import for_cpu, kept_on_disk
from jaxinfluence.engine.tracing.jaxprs import (
    body_of,
    equations,
    factorises,
    unbatch_factorisations,
)
from jaxinfluence.engine.tracing.program import Program
from jaxinfluence.errors import InfluenceError, InputError

KERNELS_KEPT = 128

NAMES: set[str] = set()
"""Every module-level kernel, so that a test can prove that it has lowered them all."""

_DERIVATIVE_ADVICE = {
    "betainc": "JAX has no derivative of betainc (behind the t, F and beta cdfs) in its shape "
    "parameters. Use ji.special.beta_logcdf or ji.special.t_logcdf.",
    "igamma": "JAX has no second derivative of gammainc (behind the gamma and chi-squared cdfs) "
    "in its shape. Use ji.special.gamma_logcdf or ji.special.gamma_logsf.",
    "while_loop": "Reverse mode cannot pass through lax.while_loop. Use lax.scan, or "
    "lax.fori_loop with fixed limits. If the loop solves an equation, wrap it in lax.custom_root. "
    "If it finds the mode of a random effect, ji.fit_latent does that for you.",
    "callback": "A host callback has no derivative. Write that step in JAX.",
}
_DIFFRAX_ADVICE = (
    "Pass adjoint=diffrax.DirectAdjoint() to diffeqsolve, whose default adjoint has no second "
    "derivative. A small max_steps then compiles faster."
)
_NO_RULE = re.compile("autodiff|differentia|derivative|gradient|jvp|vjp|transpos|batch|vmap", re.I)
"""How JAX says that an operation lacks a rule. Any other error here is ours, not the function's."""
_CALLBACK_ADVICE = (
    "A host callback gave float32 where float64 is needed. JAX may run it in a thread of its own: "
    'call jax.config.update("jax_enable_x64", True) first.'
)
_CALLBACK_RAISED = (
    "A host callback in your function raised the error above. The search may try any θ within "
    "`bounds`: declare them, or have the function return NaN where it is not defined."
)


def _calls_diffrax(program: Program) -> bool:
    return any(
        step.params.get("name") == "diffeqsolve" for step, _ in equations(program.code.jaxpr)
    )


def _undifferentiable(error: Exception, programs: list[Program]) -> InputError | None:
    """An error with advice, if JAX's error says that the user's function lacks a rule."""
    text = str(error)
    advice = [cure for cause, cure in _DERIVATIVE_ADVICE.items() if cause in text.lower()]
    if not advice and not _NO_RULE.search(text):
        return None
    if advice in ([], [_DERIVATIVE_ADVICE["while_loop"]]) and any(map(_calls_diffrax, programs)):
        # The loop is nearly always the solver's, which the user cannot rewrite.
        advice = [_DIFFRAX_ADVICE]
    cause = advice[0] if advice else text.strip().partition("\n")[0]
    return InputError(f"The function cannot be differentiated as often as needed. {cause}")


def _programs(args: Any) -> list[Program]:
    nodes = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Program))
    return [node for node in nodes if isinstance(node, Program)]


def _name(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


class Compiled:
    """One kernel for one signature. It owns its executables, whatever JAX's caches forget."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        def run(*args: Any) -> Any:
            return function(*args, **options)

        run.__name__ = function.__name__
        self.function, self.name = run, _name(function)
        self._compiling = threading.Lock()
        self._executables: dict[frozenset[Any], Callable[..., Any]] = {}

    def _compile(self, *args: Any) -> Callable[..., Any]:
        """The executable for these arguments, or an `InputError` if a derivative is missing."""
        programs = _programs(args)
        try:
            jitted = jax.jit(self.function)
            if not devices.on_cpu():
                return jitted.lower(*args).compile()
            # Only now, after all differentiation, is every factorisation in sight.
            if programs and factorises(body_of(jitted.trace(*args).lojax.jaxpr)):
                jitted = jax.jit(unbatch_factorisations(jitted))
            return for_cpu(jitted, args)
        except (InfluenceError, jax.errors.JaxRuntimeError):
            raise
        except (TypeError, ValueError, RuntimeError) as error:
            if not programs or (explained := _undifferentiable(error, programs)) is None:
                raise
            raise explained from error

    def __call__(self, *args: Any) -> Any:
        """Run the executable for the arguments' devices, compiling it on first use."""
        placed = (leaf for leaf in jax.tree.leaves(args) if getattr(leaf, "committed", False))
        where = frozenset(leaf.sharding for leaf in placed)
        if where not in self._executables:
            with self._compiling:  # or every worker thread would compile its own copy
                if where not in self._executables:
                    # Arrays that are committed to a device decide where the kernel runs.
                    own = (device for place in where for device in place.addressable_devices)
                    with jax.default_device(next(own, jax.default_device.value)), kept_on_disk():
                        self._executables[where] = self._compile(*args)
        return self._executables[where](*args)


@functools.lru_cache(maxsize=KERNELS_KEPT)
def _compiled(function: Callable[..., Any], options: tuple[Any, ...], signature: Any) -> Compiled:
    return Compiled(function, dict(options))


_lookup = threading.Lock()


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, in float64 and returning NumPy. Keyword arguments are static.

    Called with `on_device=True`, it leaves its results there, and does not wait for them.
    """

    if "<locals>" not in function.__qualname__:
        NAMES.add(_name(function))

    @functools.wraps(function)
    def call(*args: Any, on_device: bool = False, **options: Any) -> Any:
        leaves, structure = jax.tree.flatten(args)
        shapes = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        signature = (structure, shapes, devices.default_device(), devices.settings())
        with _lookup:
            compiled = _compiled(function, tuple(options.items()), signature)
        with devices.own_settings():
            try:
                results = compiled(*args)
                return results if on_device else devices.fetch(results)
            except jax.errors.JaxRuntimeError as error:
                if "callback" not in str(error):
                    raise
                advice = _CALLBACK_ADVICE if "float32" in str(error) else _CALLBACK_RAISED
                raise InputError(advice) from error

    return call


@kernel
def evaluate(program: Program, x: jax.Array, inputs: dict[str, jax.Array]) -> Any:
    return program(x, inputs)

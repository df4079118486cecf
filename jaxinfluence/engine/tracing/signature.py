"""The key under which programs share compiled kernels."""

import enum
import hashlib
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxinfluence.engine.arrays import is_random_key
from jaxinfluence.engine.tracing import jaxprs, opening

# The text of each of these is exact, and says all that there is to the value.
_SCALARS = (type(None), bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)


@dataclass(frozen=True)
class Signature:
    """Two programs have equal signatures only if they compute the same thing.

    Attributes:
        structure: A hash of the operations, their wiring, shapes and plain parameters. It is the
            same in every process.
        objects: The parameters that have no exact text, such as shardings. They are compared by
            equality, as JAX's own caches compare them.
        nonce: Empty, or else random if a step is not plain, so that no other program matches.
    """

    structure: str
    objects: tuple[Any, ...] = field(default=(), hash=False)
    nonce: str = ""

    @classmethod
    def unique(cls) -> "Signature":
        return cls("", nonce=uuid.uuid4().hex)


class _Serialiser:
    """Turns programs into a sequence of strings to be hashed.

    Attributes:
        objects: The values that have no exact text, numbered in order of appearance.
        plain: Whether every step so far was plain, as `opening` defines it.
    """

    def __init__(self) -> None:
        self.objects: dict[Any, int] = {}
        self.plain = True

    def tokens(self, value: Any) -> Iterator[str]:
        """The strings for a program, a signature or a parameter of an equation."""
        if jaxprs.is_program(value):
            yield from self._program(value)
        elif isinstance(value, Signature):
            self.plain &= not value.nonce
            yield value.structure
            yield from map(self._object, value.objects)
        elif isinstance(value, tuple | list):
            yield f"({len(value)}"
            for item in value:
                yield from self.tokens(item)
        elif is_random_key(value):
            yield from self.tokens(jax.random.key_data(value))
        elif isinstance(value, np.ndarray | jax.Array):
            contents = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
            yield f"{value.dtype}{value.shape}{contents}"
        elif isinstance(value, _SCALARS):
            yield f"{type(value).__name__} {value!r}"
        else:
            yield self._object(value)

    def _object(self, value: Any) -> str:
        """Name a value by its number in `objects`. JAX requires that parameters be hashable."""
        return f"{type(value).__name__} {self.objects.setdefault(value, len(self.objects))}"

    def _program(self, program: Any) -> Iterator[str]:
        """Variables are numbered in order of appearance, so their identities do not matter."""
        yield from self.tokens(list(getattr(program, "consts", ())))
        body = jaxprs.body_of(program)
        numbers: dict[Any, int] = {}

        def name(atom: Any) -> str:
            aval = atom.aval
            kind = f"{getattr(aval, 'dtype', '')}{getattr(aval, 'shape', '')}{self._object(aval)}"
            if isinstance(atom, Literal):
                return f"{kind}={np.asarray(atom.val).tobytes().hex()}"
            return f"{kind}#{numbers.setdefault(atom, len(numbers))}"

        yield "{"
        yield from map(name, [*body.constvars, *body.invars])
        for step in body.eqns:
            yield from (step.primitive.name, *map(name, step.invars), ">", *map(name, step.outvars))
            if not opening.is_plain(step):
                self.plain = False
                continue
            for key, item in opening.deciding_parameters(step):
                yield key
                yield from self.tokens(item)
        yield from map(name, body.outvars)
        yield "}"


def signature(*parts: Any) -> Signature:
    """The signature of opened programs. It leaves out custom rules: pass their signatures too."""
    serialiser = _Serialiser()
    structure = hashlib.sha256("\n".join(serialiser.tokens(parts)).encode()).hexdigest()
    return Signature(
        structure, tuple(serialiser.objects), "" if serialiser.plain else uuid.uuid4().hex
    )

"""Rows spread over devices and processes, and the small quantities that processes exchange."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxinfluence.engine.devices import default_device, own_settings
from jaxinfluence.errors import InfluenceError, InputError
from jaxinfluence.typing import Data

_OK, _REFUSED, _FAILED = range(3)  # a process's status; it is refused on an InputError


@dataclass(frozen=True)
class LocalRows:
    data: Any


def distribute(data: Data) -> LocalRows:
    """Mark `data` as this process's rows, to be spread over its devices by `fit_cases`.

    Under `jax.distributed`, every process calls `fit_cases` and each diagnostic with its own
    rows, in any number. Processes exchange summaries, never the data. Estimates, curvatures and
    results by group are the same everywhere; per-case results cover the process's own rows.
    Arrays that are already sharded by row need no mark.

    Args:
        data: A DataFrame or dict of arrays, as `fit_cases` takes.

    Examples:
        >>> def logpdf(theta, case):  # exponential lifetimes
        ...     eta = theta[0] + theta[1] * jnp.log10(case["wbc"])
        ...     return -eta - case["weeks"] * jnp.exp(-eta)
        >>> rows = ji.distribute(ji.datasets.load("leukemia"))  # this process's share
        >>> print(ji.fit_cases(logpdf, [5.0, 0.0], rows).theta.round(3))
        [ 8.478 -1.109]
    """
    return LocalRows(data)


def _exchange(value: Any) -> Any:
    """An all-gather: each array stacked over the processes, which must all call this."""
    from jax.experimental.multihost_utils import process_allgather

    with own_settings():
        return process_allgather(jax.tree.map(np.asarray, value))


def _require_all_ok() -> None:
    """Exchange statuses, and raise if another process has failed.

    The error is marked as reported, so that `Placement.reporting` starts no further exchange.
    """
    for process, status in enumerate(_exchange(_OK)):
        if status != _OK:
            error = (
                InputError(f"The data were refused on process {process}: see its error.")
                if status == _REFUSED
                else InfluenceError(f"The computation failed on process {process}: see its error.")
            )
            vars(error)["_reported"] = True
            raise error


@dataclass(frozen=True)
class Placement:
    """The local devices that hold rows, and whether other processes hold more.

    Every exchange of data begins with an exchange of statuses. A process that fails sends only its
    status. The others receive it at their next exchange, whichever that is, and raise instead of
    waiting for ever.
    """

    devices: tuple[Any, ...] = (None,)
    shared: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        if self.shared:
            raise InputError("A fit that spans processes cannot be pickled; its results can.")
        return Placement, ()

    def gather(self, value: Any) -> Any:
        """Stack each array of a pytree over processes."""
        if not self.shared:
            return jax.tree.map(lambda leaf: np.asarray(leaf)[None], value)
        _require_all_ok()
        return _exchange(value)

    def total(self, value: Any) -> Any:
        """Sum each array of a pytree over processes."""
        if not self.shared:
            return value
        return jax.tree.map(lambda leaf: leaf.sum(axis=0), self.gather(value))

    @contextlib.contextmanager
    def reporting(self) -> Iterator[None]:
        """If the block fails, tell the other processes, so that none is left waiting."""
        try:
            yield
        except Exception as error:
            if self.shared and not vars(error).get("_reported"):
                vars(error)["_reported"] = True
                _exchange(_REFUSED if isinstance(error, InputError) else _FAILED)
            raise

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """If the block raises on any process, raise on all of them by its end."""
        with self.reporting():
            yield
        if self.shared:
            _require_all_ok()


def _is_sharded(value: Any) -> bool:
    return isinstance(value, jax.Array) and len(value.sharding.device_set) > 1


def _own_rows(array: jax.Array, name: Any) -> tuple[Any, Any]:
    """This process's rows of a sharded array, and their global positions."""
    shards = [shard for shard in array.addressable_shards if shard.replica_id == 0]
    if not shards or any(shard.data.shape[1:] != array.shape[1:] for shard in shards):
        raise InputError(
            f"data[{name!r}] must be sharded by row alone, with some rows on every process. "
            "Or give each process its rows with ji.distribute."
        )
    shards.sort(key=lambda shard: shard.index[0].start or 0)
    rows = np.concatenate([np.arange(*shard.index[0].indices(len(array))) for shard in shards])
    return np.concatenate([np.asarray(shard.data) for shard in shards]), rows


def locate(data: Any, extra: Any) -> tuple[Any, Any, Placement, Any]:
    """(local data, local `extra`, placement, global row numbers) of sharded or marked data.

    `extra` is a per-case argument that may be sharded with the data. The row numbers are None
    unless arrays are sharded across processes.
    """
    if isinstance(data, LocalRows):
        devices = tuple(jax.local_devices(backend=default_device().platform))
        return data.data, extra, Placement(devices, jax.process_count() > 1), None
    sharded = [v for v in data.values() if _is_sharded(v)] if isinstance(data, dict) else []
    if not sharded:
        return data, extra, Placement(), None
    devices = tuple(sorted(sharded[0].sharding.addressable_devices, key=lambda device: device.id))
    if all(array.is_fully_addressable for array in sharded):
        return data, extra, Placement(devices), None
    placement = Placement(devices, shared=True)
    with placement.together():
        leading = next(array for array in sharded if not array.is_fully_addressable)
        _, rows = _own_rows(leading, next(k for k, v in data.items() if v is leading))

        def local(name: Any, value: Any) -> Any:
            if _is_sharded(value) and not value.is_fully_replicated:
                part, own = _own_rows(value, name)
                if not np.array_equal(own, rows):
                    raise InputError(f"{name!r} is sharded differently from the other columns.")
                return part
            return np.asarray(value)[rows] if np.shape(value)[:1] == (len(leading),) else value

        columns = {name: local(name, value) for name, value in data.items()}
        return columns, local("weights", extra), placement, rows

"""The processes that share a study, and their devices. Only small messages pass between them."""

import contextlib
import itertools
import json
from collections.abc import Iterator
from typing import Any

import jax

from jel.backend.jax_state import backend
from jel.backend.machine import cpu_count
from jel.backend.settings import whole_number

_POLL_MILLISECONDS = 500
_studies = itertools.count()


class TeamError(RuntimeError):
    """Another process, or a cluster, was stopped or lost, or could not be reached."""


class Team:
    """The processes that share a study. This base class is one alone, and a subclass is several."""

    rank = 0
    size = 1

    def exchange(self, message: Any) -> list[Any]:
        """Every process's message, in order of rank. Each must call this equally often."""
        return [message]

    def check(self) -> None:
        """Raise if another process has failed."""

    def announce(self, failure: dict[str, Any]) -> None:
        """Tell the other processes that this one has failed."""

    def own_share(self, runs: range) -> range:
        """The runs that this process computes."""
        return runs[len(runs) * self.rank // self.size : len(runs) * (self.rank + 1) // self.size]

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """A context whose failure in one process fails them all, so that none is left waiting."""
        try:
            yield
        except BaseException as error:
            cause = str(error) if isinstance(error, Exception) else "it was told to stop"
            self.announce(self.failure(f"process {self.rank} stopped: {cause}", error))
            raise

    @staticmethod
    def failure(words: str, error: BaseException | None = None) -> dict[str, Any]:
        """The message that tells the other processes why this one failed."""
        return {"cause": " ".join(words.split()), "is_bad_input": isinstance(error, ValueError)}

    @staticmethod
    def error_for(failure: dict[str, Any]) -> Exception:
        """The exception that a process raises when it is told of another's failure."""
        return (ValueError if failure["is_bad_input"] else TeamError)(failure["cause"])


def jax_team() -> Team:
    """The processes that `jax.distributed.initialize` has joined, if any."""
    size = jax.process_count()
    return Team() if size == 1 else JaxTeam(jax.process_index(), size)


class JaxTeam(Team):
    """A team that talks through JAX's coordinator: jel's only use of a private part of JAX."""

    def __init__(self, rank: int, size: int) -> None:
        try:
            from jax._src import distributed

            client: Any = distributed.global_state.client
            self._set, self._get = client.key_value_set, client.blocking_key_value_get
            self._delete = client.key_value_delete
        except (ImportError, AttributeError) as error:
            raise TeamError(
                f"JAX {jax.__version__} does not have the client that jel talks through after "
                "jax.distributed.initialize. Use a Dask cluster, which needs none"
            ) from error
        self.rank, self.size = rank, size
        self._topic, self._round = f"jel/{next(_studies)}", 0

    def exchange(self, message: Any) -> list[Any]:
        self._round += 1
        self._set(f"{self._topic}/{self._round}/{self.rank}", json.dumps(message))
        messages = []
        for rank in range(self.size):
            while (text := self._read(f"{self._round}/{rank}", _POLL_MILLISECONDS)) is None:
                self.check()
            messages.append(json.loads(text))
        if self._round > 1:  # all have read the last round, or they would not be in this one
            self._delete(f"{self._topic}/{self._round - 1}/{self.rank}")
        return messages

    def check(self) -> None:
        if (text := self._read("failure", 5)) is not None:
            raise self.error_for(json.loads(text))

    def announce(self, failure: dict[str, Any]) -> None:
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # the first cause stands
            self._set(f"{self._topic}/failure", json.dumps(failure))

    def _read(self, key: str, milliseconds: int) -> str | None:
        try:
            return self._get(f"{self._topic}/{key}", milliseconds)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" in str(error):
                return None
            raise TeamError(f"JAX's coordinator failed: {error}") from error


def request_cpu_devices(count: int | None) -> None:
    """Have JAX show the CPU as this many devices, or one for each core, unless it has started."""
    with contextlib.suppress(RuntimeError):
        jax.config.update("jax_num_cpu_devices", min(count or cpu_count(), 256))


def leave_the_gpus_alone() -> None:
    """Have this process, but not its children, use only the CPU, unless JAX has started.

    A GPU in exclusive mode serves only the first process to open it.
    """
    jax.config.update("jax_platforms", "cpu")


def local_devices(count: int | None) -> list[Any]:
    """The first `count` of this process's devices, or all of them.

    If the caller has chosen a default device, that one comes first, and by default alone.
    """
    chosen = jax.default_device.value
    devices = jax.local_devices() if chosen is None else jax.local_devices(backend=backend())
    if chosen in devices:
        devices = sorted(devices, key=lambda device: device != chosen)
        count = 1 if count is None else count
    if count is not None and whole_number("devices", count, 1) > len(devices):
        raise ValueError(
            f"{count} devices were asked for, and JAX has {len(devices)}. For more CPU devices, "
            "set jax_num_cpu_devices before JAX first computes"
        )
    return devices[:count]

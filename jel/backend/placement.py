"""Where JAX computes. Small eager work stays on the CPU, even if the default device is a GPU."""

import contextlib
from typing import Any

import jax


def backend() -> str:
    """The platform that a kernel traced now is for."""
    device = jax.default_device.value
    if device is None:
        return jax.default_backend()
    return device if isinstance(device, str) else device.platform


def on_the_cpu(is_small: bool = True) -> contextlib.AbstractContextManager[Any]:
    """A block for work that, if small, would take a GPU longer to compile and launch than to do.

    A default device that the user chose is kept.
    """
    if not is_small or jax.default_device.value is not None or jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    try:
        return jax.default_device(jax.local_devices(backend="cpu")[0])
    except RuntimeError:  # JAX_PLATFORMS leaves it out
        return contextlib.nullcontext()

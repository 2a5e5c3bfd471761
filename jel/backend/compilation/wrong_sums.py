"""A way round a fault in JAX 0.10.2, which is the newest version for Python 3.11.

On a CPU it hands a sum, with the operations around it, to the YNNPACK library. For some sizes the
answer is then wrong, as in `(u * (c * x).sum(axis=1))[:, None] * c` on 30,000 rows of float32.
It happens in float64 too, and to a user's moment function as much as to jel's own code.
"""

import os

import jaxlib.version

_SETTING = "xla_cpu_experimental_ynn_fusion_type"
_IS_FAULTY = jaxlib.version.__version__ == "0.10.2"

# For the programs that jel compiles itself, in case JAX had started before jel was imported.
OPTIONS_FOR_RIGHT_SUMS = {_SETTING: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"} if _IS_FAULTY else {}


def keep_sums_right() -> None:
    """Have XLA compile sums itself. It reads its flags once, when JAX first computes something."""
    flags = os.environ.get("XLA_FLAGS", "")
    if _IS_FAULTY and _SETTING not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --{_SETTING}=-reduce".strip()

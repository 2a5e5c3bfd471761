"""`python -m benchmarks [NAME ...]` times jel on whatever backend JAX has."""

import argparse
import warnings

import jax

from benchmarks import scaling, speed
from jel.batch import cpu_count

SECTIONS = {
    section.__name__: section
    for section in (
        *(speed.bootstrap, speed.data_sets, speed.penalized, speed.large, speed.intervals),
        *(speed.gradient, speed.latency, speed.startup, speed.compilations),
        *(scaling.growth, scaling.arithmetic),
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(SECTIONS)}")
names = parser.parse_args().names or list(SECTIONS)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"no benchmark is called {unknown.pop()!r}")

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {cpu_count()} CPU cores, float64")
for name in names:
    SECTIONS[name]()

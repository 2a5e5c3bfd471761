"""`python -m benchmarks [NAME ...]` times jel on whatever backend JAX has."""

import argparse
import warnings
from pathlib import Path

import jax

from benchmarks import (
    calibrations,
    columns,
    designs,
    divergences,
    first,
    jackknife,
    scaling,
    speed,
    studies,
    survival,
    tricks,
    waits,
)
from jel.backend.machine import cpu_count

SECTIONS = {
    section.__name__: section
    for section in (
        *(first.first_answers, first.whole_script, first.many_intervals, first.many_rows),
        *(waits.first_studies, waits.first_gradients, waits.first_bootstraps, waits.side_by_side),
        *(columns.many_columns, jackknife.jackknives, survival.bands, designs.balancing),
        *(speed.bootstrap, speed.data_sets, speed.penalized, speed.large, speed.intervals),
        *(speed.gradient, speed.robust_loss, speed.latency, speed.startup, speed.compilations),
        *(divergences.tilting_bootstrap, divergences.instruments, survival.censored_intervals),
        *(calibrations.calibrations, calibrations.options),
        *(studies.interval_study, studies.paper_studies),
        *(scaling.growth, scaling.applied_growth, scaling.arithmetic, tricks.tricks),
    )
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(SECTIONS)}")
parser.add_argument(
    "--baseline", metavar="FOLDER", help="another checkout of jel, to run beside this one"
)
arguments = parser.parse_args()
names = arguments.names or list(SECTIONS)
if arguments.baseline:
    if not Path(arguments.baseline, "jel", "__init__.py").exists():
        parser.error(f"{arguments.baseline} is not a checkout of jel")
    first.CHECKOUTS.append(arguments.baseline)
if unknown := set(names) - set(SECTIONS):
    parser.error(f"no benchmark is called {unknown.pop()!r}")

jax.config.update("jax_enable_x64", True)
warnings.simplefilter("ignore")
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {cpu_count()} CPU cores, float64")
for name in names:
    SECTIONS[name]()

"""Whole studies, each in a new process, with compiling included."""

from pathlib import Path

from benchmarks import first
from benchmarks.timing import duration, show, versus

_INTERVAL_STUDY = """
config = dict(measure="interval", process="linear_model", n=200, p=2)
config |= dict(model="gaussian", of=1, truth=1)
for name, runs in [("whole", 20_000), ("compiled", 20_000)]:
    timed(name, lambda: jel.run_study(config | dict(runs=runs)).rows[0]["coverage"])
"""
_LOOP = """
frames = [frame(200, 3) for _ in range(100)]
one = lambda data: jel.glm("y ~ x0 + x1", data).confint(of=1)
one(frames[0])
timed("loop", lambda: list(map(one, frames)))
"""


def interval_study():
    loops = [first.in_a_new_process(_LOOP, each)["times"]["loop"] / 100 for each in first.CHECKOUTS]
    times = first.in_a_new_process(_INTERVAL_STUDY)["times"]
    rows = [
        [name, duration(seconds / 20_000), *(versus(loop, seconds / 20_000) for loop in loops)]
        for name, seconds in times.items()
    ]
    header = ["20,000 runs", "a run", "a loop of fits", "the baseline's loop"][: 2 + len(loops)]
    show("An interval study, n = 200, with 3 coefficients", header, rows)


_CONFIG = """
import tomllib
config = tomllib.loads(pathlib.Path({path!r}).read_text())
for grid in config.get("grid", [config]):
    grid["p"] = [p for p in np.ravel(grid["p"]).tolist() if p in {columns}]
timed({name!r}, lambda: [row["rejections"] for row in jel.run_study(config).rows])
"""


def paper_studies():
    """Only some values of p are left out, so compiling has the share that it has in the whole."""
    rows = []
    for name, columns in [("peng-qi-wang-table-1", [10, 50, 90]), ("time-series-level", [2, 4])]:
        path = str(Path(__file__).parent.parent / "configs" / f"{name}.toml")
        rows += first.beside_the_baseline(_CONFIG.format(path=path, columns=columns, name=name))
    first.show_beside("Two configs, cut down; the counts must agree", rows)

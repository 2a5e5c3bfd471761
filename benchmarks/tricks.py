"""What each speed trick buys: the same work in new processes, with the trick and without it.

A trick stays only while it buys a tenth or more, and its docstring or comment gives the gain.
"""

from benchmarks import first
from benchmarks.timing import duration, require_agreement, show, versus

_WITHOUT = """
import importlib, jax
jax.config.update("jax_enable_x64", True)
def patch(place, value):
    module, _, name = place.partition(":")
    *owners, name = name.split(".")
    target = importlib.import_module("jel." + module)
    for owner in owners:
        target = getattr(target, owner)
    getattr(target, name)
    setattr(target, name, value)
same = lambda tree: tree
"""


def replicates(shape, likelihood, calibration):
    """Work for `mean_test`, repeated so that the best call is a compiled one."""
    return f"""
x, methods = rng.exponential(size={shape}) - 1, (jel.{likelihood}, jel.{calibration})
for _ in range(8):
    timed("work", lambda: np.median(jel.mean_test(x, 0, *methods).null_distribution))
"""


def kernel(data, function, calls=8):
    """Work for a jitted function of x."""
    return f"""
x, f = jax.device_put({data}), jax.jit(lambda x: {function})
for _ in range({calls}):
    timed("work", lambda: np.median(f(x)))
"""


def study(**config):
    """Work for a whole study."""
    return f"timed('work', lambda: [row['coverage'] for row in jel.run_study({config}).rows])"


_FIRST_BOOTSTRAP = """
patch("backend.compilation.effort:LONG_LOOP", np.inf)
x = rng.exponential(size=(30, 1)) - 1
for _ in range(8):
    timed("work", lambda: jel.mean_test(x, calibration=jel.Bootstrap(10**5)).critical_value())
"""
_LOOP = """
batch, bootstrap = rng.normal(size=(1000, 100, 2)), jel.Bootstrap()
timed("work", lambda: [jel.mean_test(x, calibration=bootstrap).pvalue for x in batch])
"""
_SMALL_TESTS = """
batch = rng.normal(size=(2000, 100, 2))
for _ in range(3):
    timed("work", lambda: [jel.mean_test(x).pvalue for x in batch])
"""
_REFITS = """
fit = jel.glm("y ~ .", frame(200, 5, "gaussian", 0.1))
for key in range(3):
    timed("work", lambda: fit.confint(calibration=jel.Bootstrap(), key=key))
"""
_INTERVALS = """
fit = jel.glm("y ~ .", frame(5000, 20, "gaussian", 0.1))
for _ in range(8):
    timed("work", fit.confint)
"""
_FIRST_CALL = """
x = rng.normal(size=(10**6, 2))
timed("work", lambda: jel.EL()(x).statistic)
"""
_BOOTSTRAP = replicates((120, 2), "EL()", "Bootstrap(50_000)")
_SIEVE = replicates((500, 6), "AdjustedBlockEL()", "SieveBootstrap(3000)")
_PATHS = replicates((500, 3), "ExpansiveBlockEL()", "WienerPaths(6000)")

# What it is, how to turn it off, and the work that it is for.
TRICKS = {
    "the logarithm": ("patch('solver.row_sums:log1p', jnp.log1p)", _BOOTSTRAP),
    "Tailed": (
        "import jel.likelihoods.dual_likelihood as d\n"
        "patch('likelihoods.dual_likelihood:solve_dual', lambda *a, f=d.solve_dual: f(*a[:4]))",
        replicates((400, 10), "AdjustedEL()", "Bootstrap(5000)"),
    ),
    "the float32 start, in a bootstrap": (
        "patch('solver.dual_problem:_ROUGH_ENTRIES', np.inf)",
        replicates((800, 16), "EL()", "Bootstrap(4000)"),
    ),
    "the float32 start, on wide data sets": (
        "patch('solver.dual_problem:_ROUGH_ENTRIES', np.inf)",
        kernel(
            "rng.normal(size=(200, 500, 40))", "jax.lax.map(lambda g: jel.EL()(g).statistic, x)"
        ),
    ),
    "unfused draws, in the sieve": ("patch('backend.keys:unfused', same)", _SIEVE),
    "unfused draws, in Wiener paths": ("patch('backend.keys:unfused', same)", _PATHS),
    "unfused columns": ("patch('solver.row_sums:unfused', same)", _PATHS),
    "unfused blocks": (
        "patch('likelihoods.block:unfused', same)",
        replicates((1200, 2), "AdjustedBlockEL()", "BlockBootstrap(4000)"),
    ),
    "unfused ones": ("patch('likelihoods.ratio:unfused', same)", _FIRST_CALL),
    "unfused cyclic reduction": (
        "patch('applied.survival.masses:unfused', same)",
        kernel(
            "rng.exponential(size=(200, 200))",
            "jax.vmap(lambda t: jel.censored_ratio(lambda t: t - 1.2, t, t % 0.1 > 0.03))(x)"
            ".statistic",
        ),
    ),
    "compiling a loop of bootstraps": (
        "patch('backend.compilation.effort:LONG_LOOP', np.inf)",
        _LOOP,
    ),
    "compiling a loop of small tests": (
        "patch('backend.compilation.effort:LONG_LOOP', np.inf)",
        _SMALL_TESTS,
    ),
    "predicted refits": (
        "from jel.kernels.nulls import Refits\n"
        "patch('kernels.nulls:PredictedRefits._minima', Refits._minima)",
        _REFITS,
    ),
    "work arrays": (
        "for place in 'backend.numerics.products', 'inference.profiles.numpy_surface':\n"
        "    patch(place + ':work_array', lambda purpose, shape: np.empty(shape))",
        _INTERVALS,
    ),
    "kernels without safeguards": (
        "patch('studies.cells.base:LikelihoodCell.may_omit_safeguards', lambda _: False)",
        study(n=[50, 100], p=3, runs=500, calibration="Bootstrap"),
    ),
    "padded fits": (
        "patch('studies.cells.base:_MOST_PADDING', -1)",
        study(n=[30, 100, 200], process="linear_model", model="gaussian", of=1, truth=1),
    ),
    "rough logarithms": (
        "from jel.solver.row_sums import sum_of_logs\n"
        "patch('solver.newton:sum_of_logs', lambda *given: sum_of_logs(*given[:3], False))",
        _FIRST_BOOTSTRAP,
    ),
    "running_sums": (
        "patch('likelihoods.growing:running_sums', lambda rows: rows.cumsum(axis=-2))",
        _PATHS,
    ),
    "thin_dot": ("patch('backend.numerics.arrays:_MAX_TERMS', 0)", _SIEVE),
    "the slowest lanes alone": (
        "patch('solver.dual_problem:_LARGE_IN_NUMPY', np.inf)",
        "patch('backend.compilation.effort:LONG_LOOP', np.inf)"
        + replicates((30, 4), "EL()", "Bootstrap(5000)"),
    ),
    "a large batch in chunks": (
        "patch('solver.dual_problem:_in_chunks', jel.solver.dual_problem._from_a_rough_start)",
        kernel("rng.normal(size=(10_000, 200, 5))", "jax.vmap(jel.EL())(x).statistic"),
    ),
    "long rows in blocks": (
        "patch('solver.row_sums:_LEAST_BLOCK', 10**9)",
        kernel("rng.normal(size=(10**6, 5))", "jel.EL()(x).statistic"),
    ),
    "wide rows in blocks": (
        "patch('backend.numerics.products:_LEAST_WIDE_BLOCK', 10**9)",
        replicates((100, 100_000), "PenalizedEL()", "SignFlip(199)"),
    ),
}


def tricks(names=TRICKS, rounds=2):
    rows = []
    for name in names:
        off, work = TRICKS[name]
        scripts = [_WITHOUT + work, _WITHOUT + off + "\n" + work] * rounds
        reports = [first.in_a_new_process(script) for script in scripts]
        require_agreement(reports[0]["answers"]["work"], reports[1]["answers"]["work"], 1e-6)
        ours, plain = (min(each["times"]["work"] for each in reports[k::2]) for k in (0, 1))
        rows.append([name, duration(ours), versus(plain, ours)])
    show("Speed tricks", ["", "with it", "without it"], rows)

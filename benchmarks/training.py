"""`python -m benchmarks.training`: EL's bounds and penalties beside the obvious alternatives.

Within a comparison, every method gets the same data, the same model and the same steps of Adam.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import jel
from benchmarks.timing import show

SEEDS, STEPS, BATCH, TEST_ROWS = 20, 1000, 256, 100_000
MINORITY_SHARE = 0.1


def one_sided_bounds(runs=20_000):
    """How often an upper 95% bound lies below the true mean."""
    rng, rows = np.random.default_rng(0), []
    upper = jax.jit(jax.vmap(lambda x: jel.mean_interval(x, 0.90, side="upper").upper))
    laws = {
        "squares of normal errors": (functools.partial(rng.chisquare, 1), 1.0),
        "lognormal": (rng.lognormal, np.exp(0.5)),
    }
    for name, (draw, mean) in laws.items():
        for n in (50, 200, 1000):
            losses = draw(size=(runs, n))
            student = losses.mean(axis=1) + stats.t.ppf(0.95, n - 1) * stats.sem(losses, axis=1)
            by_el = np.asarray(upper(losses))
            assert np.isfinite(by_el).all()
            rows.append([name, n, *(f"{np.mean(each < mean):.3f}" for each in (student, by_el))])
    show(f"Upper 95% bounds that fail, in {runs} runs", ["losses", "n", "Student", "EL"], rows)


def predict(network, x):
    return jnp.tanh(x @ network["inner"] + network["shift"]) @ network["outer"] + network["level"]


def train(objective, draw, key):
    """A network of 16 hidden units. Its `multiplier` rises, for an objective that uses one."""
    for_inner, for_outer, for_batches = jax.random.split(key, 3)
    columns = draw(key, 1)[0].shape[1]
    network = {
        "inner": jax.random.normal(for_inner, (columns, 16)) / 2,
        "outer": jax.random.normal(for_outer, (16,)) / 8,
        "shift": jnp.linspace(-1, 1, 16),
        "level": jnp.zeros(()),
        "multiplier": jnp.zeros(()),
    }
    optimizer = optax.adam(optax.cosine_decay_schedule(0.03, STEPS))

    def step(carried, key):
        network, state = carried
        gradient = jax.grad(objective)(network, draw(key, BATCH))
        gradient["multiplier"] *= -1
        updates, state = optimizer.update(gradient, state)
        network = optax.apply_updates(network, updates)
        return ({**network, "multiplier": jnp.maximum(network["multiplier"], 0)}, state), None

    start = network, optimizer.init(network)
    return jax.lax.scan(step, start, jax.random.split(for_batches, STEPS))[0][0]


def compare(title, header, draw, methods, score):
    """For each method and strength, the mean and standard error of its scores on new data."""
    new_data, rows = draw(jax.random.key(SEEDS), TEST_ROWS), []
    keys = jax.vmap(jax.random.key)(jnp.arange(SEEDS))
    for name, (objective, strengths) in methods.items():

        @jax.jit
        def scores(strength):
            networks = jax.vmap(lambda key: train(lambda *on: objective(*on, strength), draw, key))
            return jax.lax.map(lambda network: jnp.stack(score(network, new_data)), networks(keys))

        for strength in strengths:
            columns = np.asarray(scores(float(strength))).T
            cells = [f"{each.mean():.3f} ({stats.sem(each):.3f})" for each in columns]
            rows.append([name, strength, *cells])
    show(f"{title}, over {SEEDS} seeds", ["objective", "strength", *header], rows)


def draw_people(key, n):
    """The example of the guide to differentiable models."""
    for_group, for_x, for_noise = jax.random.split(key, 3)
    is_minority = jax.random.bernoulli(for_group, MINORITY_SHARE, (n,))
    x = jax.random.normal(for_x, (n, 2)) + is_minority[:, None] * jnp.array([0.0, 1.0])
    y = x[:, 0] + is_minority * (2 + x[:, 0]) + 0.3 * jax.random.normal(for_noise, (n,))
    return x, y, is_minority


def losses(network, people):
    return (predict(network, people[0]) - people[1]) ** 2


def training_on_a_bound():
    def by_el(network, batch, critical_value):
        each = losses(network, batch)
        return jel.mean_interval(each, critical_value=critical_value, side="upper").upper

    def by_normal(network, batch, critical_value):
        each = losses(network, batch)
        return each.mean() + jnp.sqrt(critical_value / BATCH) * each.std()

    def score(network, people):
        each = losses(network, people)
        return each.mean(), each.mean(where=people[2])

    methods = {
        "EL bound": (by_el, [0, 2.71, 10, 30]),
        "normal bound": (by_normal, [2.71, 10, 30, 90]),
    }
    compare("Training on a bound", ["mean loss", "minority's loss"], draw_people, methods, score)


def gap_moments(network, people):
    """Their mean is the minority's mean prediction less the majority's."""
    x, _, is_minority = people
    predictions = predict(network, x)
    share = is_minority.mean()
    return (predictions - predictions.mean()) * (is_minority - share) / (share * (1 - share))


def training_under_a_constraint(allowed=0.1):
    def by_el(network, batch, weight):
        g = gap_moments(network, batch)
        excess = g - jnp.clip(g.mean(), -allowed, allowed)
        return losses(network, batch).mean() + weight * jel.loss(excess, scale=50.0)

    def by_hinge(network, batch, weight):
        excess = jnp.maximum(abs(gap_moments(network, batch).mean()) - allowed, 0)
        return losses(network, batch).mean() + weight * excess**2

    def by_lagrangian(network, batch, _):
        excess = gap_moments(network, batch).mean() - allowed
        return losses(network, batch).mean() + network["multiplier"] * excess

    def score(network, people):
        return gap_moments(network, people).mean(), losses(network, people).mean()

    methods = {
        "jel.loss": (by_el, [0, 20, 60, 200]),
        "squared hinge": (by_hinge, [0.3, 1, 3]),
        "Lagrangian": (by_lagrangian, [0]),
    }
    compare(f"A gap of at most {allowed}", ["gap", "mean loss"], draw_people, methods, score)


def draw_confounded(key, n):
    """y is sin(x) plus an error that is correlated with x. The instruments are functions of z."""
    for_z, for_noise = jax.random.split(key)
    z = jax.random.uniform(for_z, (n,), minval=-3, maxval=3)
    confounder, noise = jax.random.normal(for_noise, (2, n))
    x = z + 0.5 * confounder
    instruments = jnp.exp(-((z[:, None] - jnp.linspace(-3, 3, 8)) ** 2) / 2)
    return x[:, None], jnp.sin(x) + confounder + 0.3 * noise, instruments


def training_with_instruments():
    def moments(network, batch):
        x, y, instruments = batch
        return instruments * (y - predict(network, x))[:, None]

    def by_weighted_gmm(network, batch, _):
        g = moments(network, batch)
        covariance = jax.lax.stop_gradient(jnp.cov(g.T))
        return g.mean(axis=0) @ jnp.linalg.solve(covariance, g.mean(axis=0))

    def score(network, data):
        x = data[0]
        return (jnp.sqrt(jnp.mean((predict(network, x) - jnp.sin(x[:, 0])) ** 2)),)

    methods = {
        "jel.loss": (lambda network, batch, _: jel.loss(moments(network, batch)), [0]),
        "weighted GMM": (by_weighted_gmm, [0]),
        "least squares": (lambda network, batch, _: losses(network, batch).mean(), [0]),
    }
    compare("Instruments", ["error of the curve"], draw_confounded, methods, score)


def main():
    jax.config.update("jax_enable_x64", True)
    one_sided_bounds()
    training_on_a_bound()
    training_under_a_constraint()
    training_with_instruments()


if __name__ == "__main__":
    main()

# %% [markdown]
# # Bayesian empirical likelihood
#
# A posterior for the mean of US investment growth (FRED, 1959 to 2009) with no model for its
# distribution. The quarters are dependent, so the likelihood is of blocks. BlackJAX's NUTS needs
# only the log density and its gradient.

# %%
import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jel

growth = jel.datasets.load("growth")["realinv"]


def log_posterior(mean):
    log_prior = -((mean[0] / 5) ** 2) / 2
    return log_prior + jel.log_likelihood(growth - mean[0], jel.BlockEL(4))


sampler = blackjax.nuts(log_posterior, step_size=1.0, inverse_mass_matrix=jnp.ones(1))


@jax.jit
def sample(key):
    def step(state, key):
        state, report = sampler.step(key, state)
        return state, (state.position[0], report.is_divergent)

    start = sampler.init(jnp.array([growth.mean()]))  # inside the convex hull
    return jax.lax.scan(step, start, jax.random.split(key, 2000))[1]


draws, divergent = sample(jax.random.key(0))
print("95% credible interval:", np.quantile(draws, [0.025, 0.975]).round(2))
print("divergent steps:", int(divergent.sum()))

# %% [markdown]
# In one dimension the draws can be checked against the density on a grid, which is one `vmap`.

# %%
grid = np.linspace(-3, 9, 121)
density = np.exp(jax.jit(jax.vmap(log_posterior))(grid[:, None]))
figure, axes = plt.subplots(figsize=(6, 3.5), layout="constrained")
axes.hist(draws, 40, density=True, alpha=0.5, label="NUTS")
axes.plot(grid, density / np.trapezoid(density, grid), label="on a grid")
axes.set(xlabel="mean growth, % a year", ylabel="posterior density")
axes.legend()

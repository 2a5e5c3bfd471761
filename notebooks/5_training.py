# %% [markdown]
# # Training a network under a moment constraint
#
# A small network predicts the vote from political leaning, age and education (American National
# Election Studies, 1996). Suppose that its predictions must also average one half, and be
# uncorrelated with education. Those are moment conditions, and `jel.loss` penalises them in units
# that need no tuning to the data's scale.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jel

voters = jel.datasets.load("anes")
vote = voters.pop("vote")
x = np.column_stack(list(voters.values()))
x = (x - x.mean(axis=0)) / x.std(axis=0)
rng = np.random.default_rng(0)
init = {"hidden": rng.normal(size=(3, 4)) / 2, "output": rng.normal(size=4) / 2, "bias": 0.0}


def score(params):
    return jnp.tanh(x @ params["hidden"]) @ params["output"] + params["bias"]


def objective(params, strength):
    logits = score(params)
    error = optax.sigmoid_binary_cross_entropy(logits, vote).mean()
    probability = jax.nn.sigmoid(logits)
    penalty = jel.loss(jnp.column_stack([probability - 0.5, (probability - 0.5) * x[:, 2]]))
    return error + strength * penalty, (error, 2 * len(x) * penalty)


@jax.jit
def train(strength):
    optimizer = optax.adam(0.02)

    def step(state, ramp):
        params, moments = state
        gradient, history = jax.grad(objective, has_aux=True)(params, ramp * strength)
        update, moments = optimizer.update(gradient, moments, params)
        return (optax.apply_updates(params, update), moments), history

    ramp = jnp.clip(jnp.arange(400) / 100 - 1, 0, 1)  # fit first, then phase the constraint in
    return jax.lax.scan(step, (init, optimizer.init(init)), ramp)[1]


# %% [markdown]
# The constraint costs a little accuracy, and drives the EL statistic to nearly zero.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
for strength in (0.0, 5.0):
    error, statistic = train(strength)
    print(f"strength {strength:4}: cross-entropy {error[-1]:.3f}, statistic {statistic[-1]:.3f}")
    left.plot(error, label=f"strength {strength:g}")
    right.plot(statistic)
left.set(xlabel="step", ylabel="cross-entropy")
right.set(xlabel="step", ylabel="EL statistic of the constraint", yscale="log")
left.legend()

# %% [markdown]
# # A tour of jel
#
# The ages of 158 voters in the 1996 American National Election Studies. Empirical likelihood asks
# how much the rows must be reweighted for a hypothesis to hold.

# %%
import matplotlib.pyplot as plt
import numpy as np

import jel

age = np.sort(jel.datasets.load("anes")["age"])
shuffled = np.random.default_rng(0).permutation(age)
result = jel.mean_test(shuffled, 45, calibration=jel.Bootstrap())
print(result)

# %% [markdown]
# On the left is what the statistic was compared with. On the right are the weights, youngest
# voter first, that move the mean to 45.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
jel.plot.null_distribution(result, ax=left)
jel.plot.weights(jel.EL()(age - 45), ax=right)

# %% [markdown]
# A fit gives intervals and regions. Their shapes come from the data, so they need not be symmetric.

# %%
fit = jel.fit(jel.models.Variance(), shuffled)
print(fit.summary())

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
jel.plot.profile(fit, "variance", ax=left)
jel.plot.region(fit, ax=right)

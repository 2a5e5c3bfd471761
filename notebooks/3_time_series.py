# %% [markdown]
# # A time series
#
# The Nile's yearly flow at Aswan, 1871 to 1970 (Cobb 1978). Wet and dry years come in runs, so the
# mean is less certain than 100 independent rows would make it.

# %%
import warnings

import matplotlib.pyplot as plt

import jel

flow = jel.datasets.load("nile")
with warnings.catch_warnings():
    warnings.simplefilter("ignore", jel.JelWarning)  # the fit prints its own
    independent = jel.fit(jel.models.Mean(), flow)
print(independent)

# %% [markdown]
# Block EL works on means of neighbouring years, and by default takes its critical value from a
# sieve bootstrap. The flow also dropped for good near 1898, which any stationary model can only
# treat as very persistent dependence.

# %%
blocks = jel.fit(jel.models.Mean(), flow, likelihood=jel.AdjustedBlockEL())
print(blocks.confint())

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
left.plot(range(1871, 1971), flow["volume"], color="0.3", linewidth=1)
left.axhspan(*blocks.confint()[0], alpha=0.2, label="adjusted block EL")
left.axhspan(*independent.confint()[0], color="C3", alpha=0.3, label="plain EL")
left.set(xlabel="year", ylabel="flow")
left.legend(title="95% intervals for the mean")
jel.plot.profile(blocks, ax=right)

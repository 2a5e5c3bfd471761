# %% [markdown]
# # Regression
#
# Brownlee's (1965) stack loss data: 21 days of an ammonia plant. With so few rows for each
# coefficient the chi-square limit is poor, so the fit is calibrated by the bootstrap.

# %%
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import jel

warnings.simplefilter("ignore", jel.JelWarning)  # the fit prints its own
plant = pd.DataFrame(jel.datasets.load("stackloss"))
fit = jel.glm("STACKLOSS ~ AIRFLOW + WATERTEMP + ACIDCONC", plant, calibration=jel.Bootstrap(199))
print(fit)
print(fit.test({"ACIDCONC": 0}))

# %% [markdown]
# The last day is a well-known outlier, and the chi-square regions lean away from the ellipse that
# normal theory would draw.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
left.bar(range(1, 22), fit.influence()["displacement"])
left.set(xlabel="day", ylabel="displacement of the estimate", xticks=range(1, 22, 4))
jel.plot.region(fit, ["AIRFLOW", "WATERTEMP"], calibration=jel.ChiSquare(), ax=right)

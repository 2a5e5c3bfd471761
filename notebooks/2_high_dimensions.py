# %% [markdown]
# # More columns than rows
#
# Monthly sea temperatures in the eastern Pacific, from NOAA. Ten years give 10 rows of 12 columns,
# whose convex hull has no interior, so plain EL has no answer. Penalized EL needs no hull.

# %%
import matplotlib.pyplot as plt
import numpy as np

import jel

years = np.column_stack(list(jel.datasets.load("elnino").values()))
usual = years.mean(axis=0)  # 1950 to 2010, taken as known
likelihood = jel.PenalizedEL(cross_fit=True)

decades = {1950 + start: years[start : start + 10] for start in range(0, 60, 10)}
results = {start: jel.mean_test(rows, usual, likelihood) for start, rows in decades.items()}
for start, result in results.items():
    print(f"{start}s: statistic {result.statistic:.2f}, p-value {result.pvalue:.3f}")

# %% [markdown]
# The months of one year move together, so the null distribution is far from normal. Sign flips
# keep that dependence without estimating it.

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
left.plot(range(1, 13), (decades[1950] - usual).T, color="0.7")
left.plot(range(1, 13), decades[1950].mean(axis=0) - usual, color="C3", label="mean of the 1950s")
left.set(xlabel="month", ylabel="degrees above the usual")
left.legend()
jel.plot.null_distribution(results[1950], ax=right)

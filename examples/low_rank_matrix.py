"""Fill in a noisy matrix of rank 3, of which 40% is missing, without being told the rank."""

import numpy as np

import torchprox as tp

rng = np.random.default_rng(0)
truth = rng.normal(size=(40, 3)) @ rng.normal(size=(3, 25))
missing = rng.random(truth.shape) < 0.4
Y = np.where(missing, np.nan, truth + rng.normal(0, 0.3, truth.shape))

post = tp.models.LowRankMatrix().fit(Y, seed=0)
print(post.ranks())
errors = (post.predict().numpy() - truth)[missing]
print(f"root mean square error on the missing entries: {np.sqrt(np.mean(errors**2)):.2f}")
tp.plots.low_rank_matrix(post).savefig("low_rank_matrix.png")

"""Which of ten measurements predict the progress of diabetes? The data are from Efron et al. (2004)."""

from sklearn.datasets import load_diabetes

import torchprox as tp

X, y = load_diabetes(return_X_y=True, as_frame=True, scaled=False)
post = tp.models.SparseRegression().fit(X[:400], y[:400], seed=0)
print(post.summary())

lower, upper = post.interval(X[400:], 0.9, noise=True)
print(f"{y[400:].between(lower, upper).mean():.0%} of the held-out patients are inside their 90% intervals")
tp.plots.sparse_regression(post).savefig("sparse_regression.png")

"""Ten noisy responses, of which only two directions depend on the predictors."""

import numpy as np

import torchprox as tp

rng = np.random.default_rng(0)
axes = np.linalg.qr(rng.normal(size=(10, 10))).Q
theta = np.array([[3.0, 1.0], [-1.0, 2.0]]) @ axes[:2]
X = rng.normal(size=(100, 2))
Y = X @ theta + rng.normal(0, np.sqrt([1] * 2 + [200] * 8), (100, 10)) @ axes

post = tp.models.EnvelopeRegression().fit(X, Y, seed=0)
print(post.dimensions())
least_squares = np.linalg.lstsq(X - X.mean(0), Y - Y.mean(0))[0]
print(f"error of the posterior mean: {np.linalg.norm(post['theta'].mean((0, 1)).numpy() - theta):.2f}")
print(f"error of least squares: {np.linalg.norm(least_squares - theta):.2f}")
tp.plots.envelope_regression(post).savefig("envelope_regression.png")

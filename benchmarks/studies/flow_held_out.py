"""Predicting a hidden tenth of the London Underground's and the US grid's flows, beside a truncated SVD."""

import numpy as np

from benchmarks.studies.flow_shared import counts, covered, fit, real_network, rhat, split
from torchprox.models.flows import FlowFactors


def truncated_svd(values, rank, rounds=30):
    """The fit of this rank to the entries that are there: fill the gaps from the last fit, and repeat.

    The rank grows one at a time. Started at the full rank, the fit spends components on its own first guesses.
    """
    seen = ~np.isnan(values)
    fitted = np.broadcast_to(np.nanmean(values, 0), values.shape)
    for current in np.arange(1, rank + 1).repeat(rounds):
        filled = np.where(seen, values, fitted)
        basis = np.linalg.eigh(filled @ filled.T)[1][:, -current:]
        fitted = basis @ (basis.T @ filled)
    return fitted


def run(options):
    rows = []
    for name in ("london_tube", "us_grid"):
        if (data := real_network(options, name)) is None:
            continue
        seen, hidden = split(data)
        posterior = fit(FlowFactors(), seen, options, chains=2)
        rank, band = posterior.modal_count, posterior.fitted(predictive=True)
        baseline = truncated_svd(seen.values, rank)
        freedom = (~np.isnan(seen.values)).sum() - rank * (sum(data.values.shape) - rank)
        reach = 1.645 * np.sqrt(np.nansum((seen.values - baseline) ** 2) / freedom)
        for method, (mean, low, high), factors, worst in [
            ("FlowFactors", band, counts(posterior), rhat(posterior)),
            ("truncated SVD", (baseline, baseline - reach, baseline + reach), str(rank), ""),
        ]:
            rows.append(
                {
                    "data": name,
                    "method": method,
                    "factors": factors,
                    "held-out error": f"{np.sqrt(np.nanmean((mean - hidden.values) ** 2)) / hidden.rms:.2%}",
                    "coverage": covered(low, high, hidden.values),
                    "R-hat": worst,
                }
            )
    return rows

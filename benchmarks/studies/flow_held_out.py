"""Predicting a hidden tenth of the flows of networks that have no small rank, beside a truncated SVD."""

import numpy as np

from benchmarks.studies.flow_shared import bases, costs, counts, covered, real_network, rhat, split, timed_fit
from torchprox.models.flows import FlowFactors
from torchprox.models.flows.simulate import simulate_trips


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
    for name in ("london_tube", "us_grid", "simulated trips"):
        if (data := simulate_trips() if name == "simulated trips" else real_network(options, name)) is None:
            continue
        seen, hidden = split(data)
        posterior, used = timed_fit(FlowFactors(), seen, options)
        rank, band = posterior.modal_count, posterior.fitted(predictive=True)
        baseline = truncated_svd(seen.values, rank)
        freedom = (~np.isnan(seen.values)).sum() - rank * (sum(data.values.shape) - rank)
        reach = 1.645 * np.sqrt(np.nansum((seen.values - baseline) ** 2) / freedom)
        run = {"floor": f"{posterior.noise_floor:g}", "bases": bases(posterior.attrs.get("bases"))}
        run |= {"R-hat": rhat(posterior), **costs(used)}
        for method, (mean, low, high), factors, more in [
            ("FlowFactors", band, counts(posterior), run),
            ("truncated SVD", (baseline, baseline - reach, baseline + reach), str(rank), {}),
        ]:
            error = np.sqrt(np.nanmean((mean - hidden.values) ** 2)) / hidden.rms
            row = {"data": name, "method": method, "factors": factors, "held-out error": f"{error:.2%}"}
            rows.append(row | {"coverage": covered(low, high, hidden.values)} | more)
            print(" ", rows[-1], flush=True)
    return rows

"""Does the default fit find planted factors, and do its intervals cover the true flows?"""

import numpy as np

from benchmarks.studies.flow_shared import covered, timed_fit
from torchprox.models.flows import FlowFactors, simulate_flows


def run(options):
    rows = []
    for planted in (2, 3, 5):
        runs, worst, chances, times, right, doubted, peak = [], [], [], [], 0, 0, 0
        for seed in range(1 if options.quick else 4):
            truth = simulate_flows(factors=planted, nodes=36, seed=10 * planted + seed)
            posterior, used = timed_fit(FlowFactors(), truth.data, options)
            times.append(seconds := used["seconds"])
            peak, doubted = max(peak, used["bytes"]), doubted + bool(posterior.unsampled_bases)
            _, low, high = posterior.fitted()
            runs.append([low.ravel(), high.ravel(), (truth.loadings.T @ truth.factors).ravel()])
            worst.append(posterior.max_rhat)
            chances.append(posterior.factor_count.get(planted, 0.0))
            right += posterior.modal_count == planted
            print(f"  {planted} planted: {posterior.factor_count}, R-hat {worst[-1]:.3f}, {seconds:.0f} s", flush=True)
        low, high, flows = np.hstack(runs)
        rows.append(
            {
                "planted factors": planted,
                "modal count right": f"{right} of {len(runs)}",
                "least probability of the truth": f"{min(chances):.2f}",
                "coverage, all flows": covered(low, high, flows),
                "coverage, non-zero flows": covered(low, high, np.where(flows != 0, flows, np.nan)),
                "R-hat": f"{min(worst):.3f} to {max(worst):.3f}",
                "a rival in doubt": f"{doubted} of {len(runs)}",
                "time": f"{min(times):.0f} to {max(times):.0f} s",
                "memory": f"{peak / 1e9:.2f} GB",
            }
        )
    return rows

"""How the number of factors in the Irma data depends on the noise floor, and on the prior's λ."""

from benchmarks.studies.flow_shared import counts, fit, real_network, rhat
from torchprox.models.flows import FlowFactors

SETTINGS = [(0.2, 0.5), (0.1, 0.5), (0.05, 0.5), (0.02, 0.5), (0.01, 0.5), (0.05, 1.5)]


def run(options):
    if (data := real_network(options, "irma")) is None:
        return []
    rows = []
    for floor, lam in SETTINGS[:1] if options.quick else SETTINGS:
        posterior = fit(FlowFactors(noise_floor=floor, lam=lam), data, options, chains=2, draws=400)
        rows.append(
            {
                "noise floor": f"{floor:g}",
                "λ": f"{lam:g}",
                "factors": counts(posterior),
                "mode in each chain": ", ".join(map(str, posterior["factor_count"].mode(1).values.tolist())),
                "error": f"{posterior.error(data):.2%}",
                "R-hat": rhat(posterior),
            }
        )
    return rows

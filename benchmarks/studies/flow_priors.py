"""The proximal prior against the two horseshoes, with a tenth of the flows hidden."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from benchmarks.studies.flow_shared import counts, fit, real_network, rhat, split
from torchprox.models.flows import FlowFactors, simulate_flows


def structure(flows, data, least):
    """The connected pieces among the edges that carry more than `least`, and the nodes that gain or lose more."""
    n, (source, target) = len(data.nodes), data.edges.T
    on = np.abs(flows) > least
    labels = csgraph.connected_components(sparse.coo_array((np.ones(on.sum()), (source[on], target[on])), (n, n)))[1]
    external = np.bincount(source, flows, n) - np.bincount(target, flows, n)
    through = np.bincount(source, np.abs(flows), n) + np.bincount(target, np.abs(flows), n)
    return len(set(labels[source[on]])), (np.abs(external) > least + 1e-6 * through).sum()


def run(options):
    networks = {"Irma": real_network(options, "irma"), "simulated": simulate_flows().data}
    rows = []
    for name, data in networks.items():
        for prior in () if data is None else ("proximal", "horseshoe", "group_horseshoe"):
            seen, hidden = split(data)
            posterior = fit(FlowFactors(prior=prior), seen, options, chains=2, draws=600)
            draws = posterior["factors"][:, ::20, : posterior.modal_count].flatten(0, 2).double().numpy()
            exact, resolved = (
                np.mean([structure(flows, data, least) for flows in draws if flows.any()], 0)
                for least in (0.0, posterior["noise"].mean().item() / np.sqrt(len(data.times)))
            )
            rows.append(
                {
                    "data": name,
                    "prior": prior.replace("_", " "),
                    "factors": counts(posterior),
                    "held-out error": f"{posterior.error(hidden):.2%}",
                    "pieces": f"{exact[0]:.1f}",
                    "resolved pieces": f"{resolved[0]:.1f}",
                    "sources and sinks": f"{exact[1]:.0f}",
                    "resolved sources and sinks": f"{resolved[1]:.0f}",
                    "R-hat": rhat(posterior),
                }
            )
    return rows

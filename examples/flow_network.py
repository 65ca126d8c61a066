"""Find the factors of a flow network: your own table, or else a simulated evacuation."""

import argparse
from pathlib import Path

import numpy as np

import torchprox as tp
from torchprox.models.flows import simulate_flows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("flows", nargs="?", help="a table with the columns time, source, target and flow")
    parser.add_argument("--nodes", help="a table with the columns node, x and y")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the report")
    parser.add_argument("--quick", action="store_true", help="a short run, too short to converge")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    data = tp.read_flows(args.flows, nodes=args.nodes) if args.flows else simulate_flows().data
    print(data, *data.notes, sep="\n")
    length = {"chains": 2, "warmup": 30, "draws": 20} if args.quick else {}
    posterior = tp.models.FlowFactors().fit(data, seed=0, **length)

    print("Probability of each number of factors:", posterior.factor_count)
    print(f"Error {posterior.error(data):.1%} of the data's RMS; largest R-hat {posterior.max_rhat:.3f}")
    for k, factor in enumerate(posterior.factor_summaries(), 1):
        source, sink = (data.nodes[pick(factor.external.mean)] for pick in (np.argmax, np.argmin))
        print(f"Factor {k}: mainly from {source} to {sink}, peaking at {data.times[factor.loadings.mean.argmax()]}")
    tp.plots.flow_report(posterior, data, args.out / "flow_network.html")
    print("Wrote", args.out / "flow_network.html")


if __name__ == "__main__":
    main()

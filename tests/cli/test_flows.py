import dataclasses
import html.parser
import json

import numpy as np
import pandas as pd
import pytest

import torchprox as tp
from torchprox.cli.main import main
from torchprox.models.flows import simulate_flows
from torchprox.models.flows.sampler import FlowSampler
from torchprox.models.flows.simulate import simulate_trips
from torchprox.plots.flow_layout import layout

NAMES = ["NA", "007", "=1+1", "<script>alert(1)</script>", '"><img src=x>', "{{ 7 * 7 }}", "Zürich, HB", "$x^$", "-5"]
SHORT = ["--chains=2", "--warmup=8", "--draws=6", "--quiet"]


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes |= dict(attributes).keys()

    def handle_data(self, text):
        self.text += text if "body" in self.tags else ""


@pytest.fixture
def table(tmp_path):
    data = simulate_flows(factors=1, nodes=len(NAMES), times=6).data
    rows = [
        (time, NAMES[i], NAMES[j], flow)
        for time, flows in zip(data.times, data.values, strict=True)
        for (i, j), flow in zip(data.edges, flows, strict=True)
    ]
    pd.DataFrame(rows, columns=["time", "source", "target", "flow"]).to_csv(tmp_path / "in.csv", index=False)
    return tmp_path / "in.csv"


def flows(*arguments):
    return main(["flows", *map(str, arguments)])


def test_from_a_table_to_a_report(table, tmp_path):
    out = tmp_path / "new" / "out"
    assert flows(table, "--out", out, *SHORT) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert sum(summary["factor_count"].values()) == pytest.approx(1) and summary["max_rhat"] > 1.05
    assert not summary["converged"] and not summary["simulated"]
    assert tp.load(out / "posterior.nc")["loadings"].shape == (2, 6, 10, 6)

    given, fitted, factors, loadings = (
        pd.read_csv(path, keep_default_na=False, dtype={"source": str, "target": str})
        for path in (table, out / "fitted.csv", out / "factors.csv", out / "loadings.csv")
    )
    assert list(fitted) == ["time", "source", "target", "mean", "low", "high"]
    assert {*fitted.source, *fitted.target} == {*NAMES, "'=1+1"} - {"=1+1"}
    joined = given.replace("=1+1", "'=1+1").merge(fitted, validate="1:1")
    assert len(joined) == len(given) and np.corrcoef(joined.flow, joined["mean"])[0, 1] > 0.95
    terms = factors.merge(loadings, on="factor").assign(product=lambda each: each.mean_x * each.mean_y)
    rebuilt = fitted.merge(terms.groupby(["time", "source", "target"], as_index=False)["product"].sum())
    assert np.corrcoef(rebuilt["product"], rebuilt["mean"])[0, 1] > 0.99

    page = Page(out / "report.html")
    assert page.text.strip().startswith("The chains have not converged")
    assert all(name in page.text for name in NAMES)
    assert not {"script", "img", "link"} & set(page.tags) and not {"src", "href"} & page.attributes
    assert page.tags.count("svg") == 3 + 3 * factors.factor.max()


def test_a_dense_table_of_trips_gets_its_resolution_stated_and_only_its_largest_edges_drawn(tmp_path, capsys):
    data = simulate_trips(nodes=16, edges=100)
    table = pd.DataFrame(data.values.T).assign(source=data.edges[:, 0], target=data.edges[:, 1])
    table.to_csv(tmp_path / "in.csv", index=False)
    assert flows(tmp_path / "in.csv", "--out", tmp_path, *SHORT) == 0
    summary, page = json.loads((tmp_path / "summary.json").read_text()), Page(tmp_path / "report.html")
    floor, count = (
        summary["settings"]["noise_floor"],
        int(max(summary["factor_count"], key=summary["factor_count"].get)),
    )
    assert floor > 0.05 and f"noise floor of {floor:g}" in capsys.readouterr().out
    assert f"{floor:.0%} resolution" in page.text and f"{summary['explained']:.1%} explained" in page.text
    assert "chosen from the data" in page.text and page.tags.count("polyline") <= 50 + (2 * 50 + 2) * count


def test_the_example_is_labelled_as_simulated(tmp_path):
    assert flows("--example", "--out", tmp_path, "--chains=1", "--warmup=0", "--draws=2", "--quiet") == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["simulated"] and summary["max_rhat"] is None
    assert "These data are simulated" in Page(tmp_path / "report.html").text


@pytest.mark.parametrize("iteration", [3, 12])
def test_an_interrupted_run_resumes_to_the_same_results(table, tmp_path, monkeypatch, capsys, iteration):
    monkeypatch.setattr(FlowSampler, "block_from", lambda *_: 1)
    assert flows(table, "--out", tmp_path / "whole", *SHORT) == 0
    detached = FlowSampler.detached

    def interrupted(self, state, block):
        if iteration in block:
            raise KeyboardInterrupt
        return detached(self, state, block)

    with monkeypatch.context() as patch:
        patch.setattr(FlowSampler, "detached", interrupted)
        patch.setattr("torchprox.inference.running.worker.STINT_SECONDS", 0.0)  # one iteration a stint
        assert flows(table, "--out", tmp_path / "cut", *SHORT) == 130
    assert flows(table, "--out", tmp_path / "cut", *SHORT) == 2
    assert "--resume" in capsys.readouterr().err
    assert flows(table, "--out", tmp_path / "cut", *SHORT, "--resume", "--noise-floor=0.2") == 2
    assert flows(table, "--out", tmp_path / "cut", *SHORT, "--resume") == 0
    assert (tmp_path / "cut/fitted.csv").read_bytes() == (tmp_path / "whole/fitted.csv").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--out out", "FILE or --example"),
        ("in.csv --example", "FILE or --example"),
        ("in.csv", "--out"),
        ("absent.csv --out out", "no file absent.csv"),
        ("in.csv --out out --nodes absent.csv", "no file absent.csv"),
        ("in.csv --out in.csv/out", "must be a folder"),
        ("in.csv --out out --flow amount", "no column 'amount'"),
        ("in.csv --out out --device abacus", "not available"),
        ("in.csv --out .", "already has fitted.csv"),
        ("fitted.csv --out . --overwrite", "replace the input"),
        ("in.csv --out out --noise-floor 5", "fraction"),
        ("in.csv --out out --chains 0", "at least 1"),
    ],
)
def test_mistakes_are_caught_before_sampling(table, tmp_path, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "fitted.csv").write_text("precious")
    try:
        status = flows(*arguments.split())
    except SystemExit as stop:
        status = stop.code
    assert status == 2 and message in capsys.readouterr().err
    assert {path.name for path in tmp_path.iterdir()} == {"in.csv", "fitted.csv"}
    assert (tmp_path / "fitted.csv").read_text() == "precious"


@pytest.mark.parametrize("known", [0, 50])
def test_a_layout_keeps_neighbours_close_and_nodes_apart(known):
    data = simulate_flows().data
    positions = np.where(np.arange(60)[:, None] < known, data.positions, np.nan)
    points = layout(dataclasses.replace(data, positions=positions))
    distances = np.linalg.norm(points[:, None] - points, axis=-1)
    assert distances[*data.edges.T].mean() < 0.4 * distances.mean()
    assert distances[np.triu_indices(60, 1)].min() > 0.002 * distances.max()

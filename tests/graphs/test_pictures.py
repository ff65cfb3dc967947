import json
from html.parser import HTMLParser
from xml.etree import ElementTree

import networkx as nx
import numpy as np
import numpyro
import numpyro.distributions as dist
import pygraphviz
import pytest

import mcbrl_ppl as mc
from tests.priors_for_tests import bandit_world

AWKWARD = ['<script>"a" & \\N $x^$', "ψ &lt; node\\"]


def svg_texts(drawing):
    return [
        element.text.strip()
        for element in ElementTree.fromstring(drawing.svg()).iterfind(".//{*}text")
    ]


@pytest.fixture(scope="module")
def awkward_plan():
    def model():
        p = numpyro.sample("<b>$\\frac{$", dist.Beta(0.6, 0.4))
        return bandit_world(p, actions=AWKWARD, states=["</svg>\x07", (1, "x y")])

    return mc.plan(model, 200, max_iterations=3, max_nodes=3, num_fresh=200)


def test_a_report_keeps_labels_as_text(awkward_plan, tmp_path):
    folder = tmp_path / "with spaces"
    tags, texts, links = set(), [], []

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attrs):
            tags.add(tag)
            links.extend(value for name, value in attrs if name in ("src", "href"))

        def handle_data(self, data):
            texts.append(data)

    Reader().feed(mc.write_report(awkward_plan, folder, title="<i>").read_text(encoding="utf-8"))
    assert not tags & {"script", "b", "i"}
    assert {*AWKWARD, "<i>", "<b>$\\frac{$"} <= set(texts)
    assert len(links) == 9  # only the pictures that show something
    assert all(link.startswith("data:image/") for link in links)

    assert set(AWKWARD) <= set(svg_texts(mc.draw(awkward_plan.graph)))
    assert set(AWKWARD) <= set(
        svg_texts(mc.Drawing((folder / "graph.dot").read_text(encoding="utf-8")))
    )
    graphml = nx.read_graphml(folder / "graph.graphml", force_multigraph=True)
    node_link = nx.node_link_graph(json.loads((folder / "graph.json").read_text()), edges="edges")
    for graph in (graphml, node_link):
        assert {action for _, action in graph.nodes(data="action")} == set(AWKWARD)
    for graph in (graphml, node_link, pygraphviz.AGraph(str(folder / "graph.dot"))):
        assert graph.number_of_edges() == awkward_plan.graph.number_of_edges()
    assert "<script>" not in awkward_plan._repr_html_()


def test_a_large_graph_says_what_is_left_out(chain_solution):
    graph = mc.policy_graph(chain_solution)
    texts = svg_texts(mc.draw(graph, max_nodes=5))
    assert sum(text in ("a", "b") for text in texts) == 5
    assert "start" in texts
    assert any(text.startswith(f"5 of {len(graph)} nodes") for text in texts)


def test_edges_with_the_same_ends_are_one_arrow(tiger_solution):
    assert svg_texts(mc.draw(mc.policy_graph(tiger_solution))).count("hear-left, hear-right") == 2


def test_the_bounds_plot_shows_the_history(chain_solution):
    figure = mc.plot(chain_solution)
    np.testing.assert_array_equal(
        figure.axes[0].lines[1].get_ydata(), [row.lower for row in chain_solution.history]
    )
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(mc.MCBRLError, match="What to plot must be"):
        mc.plot(3)


@pytest.mark.parametrize(
    ("labels", "shown"),
    [([9, 0, 1, 2, 3, 4, 10, 7], "0–4, 7, 9, 10"), (["age 10", "age 2"], "age 2, age 10")],
)
def test_an_arrow_lists_its_labels_in_natural_order(labels, shown):
    graph = nx.MultiDiGraph([("n", "n", label, {}) for label in labels], start="n")
    graph.nodes["n"]["action"] = "wait"
    assert shown in svg_texts(mc.draw(graph))


def test_a_plan_in_place_of_its_part_is_explained(awkward_plan):
    for function in (mc.draw, mc.GraphAgent, mc.BeliefAgent, mc.policy_graph):
        with pytest.raises(mc.MCBRLError, match=r"A plan has a \.graph, a \.solution"):
            function(awkward_plan)

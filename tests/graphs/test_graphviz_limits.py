import os

import networkx as nx
import pygraphviz

import mcbrl_ppl as mc


def one_node(name, action, observation, **attributes):
    graph = nx.MultiDiGraph(start=name, start_nodes={observation: name})
    graph.add_node(name, action=action, **attributes)
    graph.add_edge(name, name, observation)
    return graph


def test_long_names_labels_and_attributes_are_exported_whole_and_drawn_short(tmp_path):
    name, action, seen = "魚" * 20_000, 'a"' * 20_000 + "z", "o" * 40_000
    numbers = [at / 7 for at in range(2000)]
    graph = one_node(name, action, seen, belief={"mean": numbers}, awkward="\\&" * 20_001)
    mc.export_graph(graph, tmp_path / "g.dot")
    read = pygraphviz.AGraph(str(tmp_path / "g.dot"))
    assert read.nodes() == [name]
    attributes = read.get_node(name).attr
    assert (attributes["action"], attributes["belief.mean"]) == (action, str(numbers))
    for drawing in (mc.draw(graph), mc.Drawing((tmp_path / "g.dot").read_text(encoding="utf-8"))):
        assert f"{'o' * 99}…{'o' * 98}" in drawing.svg()


def test_only_fontconfigs_warnings_are_dropped(capfd, monkeypatch):
    draw = pygraphviz.AGraph.draw

    def noisy(*arguments, **options):
        os.write(2, b'Fontconfig warning: line 6: unknown element "reset-dirs"\nSomething else\n')
        return draw(*arguments, **options)

    monkeypatch.setattr(pygraphviz.AGraph, "draw", noisy)
    mc.draw(one_node(0, "a", "o")).svg()
    os.write(2, b"Afterwards\n")
    assert capfd.readouterr().err == "Something else\nAfterwards\n"

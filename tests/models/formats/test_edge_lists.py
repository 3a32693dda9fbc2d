"""Graphs in text files."""

import pytest

from torchsa.models.formats.edge_lists import read_edges


@pytest.mark.parametrize("space", ["\N{NO-BREAK SPACE}", "\N{IDEOGRAPHIC SPACE}", "\f"])
def test_a_line_of_any_kind_of_space_is_blank(space, tmp_path):
    file = tmp_path / "edges.csv"
    file.write_text(f"a,b\n{space}\nb,c\n", "utf-8")
    assert read_edges(file) == [("a", "b"), ("b", "c")]

"""No module imports itself through others. Imports inside functions, and those only for type checking, count too."""

import graphlib

import grimp
import pytest


@pytest.fixture(scope="module")
def imports():
    graph = grimp.build_graph("distsparse", cache_dir=None)
    return {(module, other) for module in graph.modules for other in graph.find_modules_directly_imported_by(module)}


def circle_in(imports):
    sorter = graphlib.TopologicalSorter()
    for importer, imported in imports:
        sorter.add(imported, importer)
    try:
        sorter.prepare()
    except graphlib.CycleError as error:
        return " imports ".join(error.args[1])
    return None


def test_there_is_no_import_circle(imports):
    assert circle_in(imports) is None


def test_a_circle_through_an_import_inside_a_function_is_found(imports):
    planted = ("distsparse.report.page", "distsparse.cli.results")  # which imports the page only when it runs
    assert "distsparse.report.page" in circle_in(imports | {planted})

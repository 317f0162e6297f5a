"""Every public name has a docstring that gives its parameters and results, and the examples in them run."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest
from processes import ROOT

import distsparse

SECTION = re.compile(r"^(\w+)\n-{3,}\n(.*?)(?=^\w+\n-{3,}\n|\Z)", re.MULTILINE | re.DOTALL)
ENTRY = re.compile(r"^(\S.*?)(?: : .+)?\n {4}\S", re.MULTILINE)  # a name, perhaps its type, and a description


def members(kind):
    """The methods and properties that a class has from this package. scikit-learn adds and documents set_*."""
    ours = [base for base in reversed(kind.__mro__) if base.__module__.startswith("distsparse")]
    found = {name: value for base in ours for name, value in vars(base).items() if not name.startswith(("_", "set_"))}
    return {name: getattr(value, "__func__", value) for name, value in found.items()}


def public():
    for name in distsparse.__all__:
        yield name, (thing := getattr(distsparse, name))
        if inspect.isclass(thing):
            yield from ((f"{name}.{member}", value) for member, value in members(thing).items())


def entries(thing, section):
    return ENTRY.findall(dict(SECTION.findall(inspect.cleandoc(thing.__doc__))).get(section, ""))


def faults(thing):
    """What the docstring lacks. An inherited docstring does not count."""
    if not thing.__doc__:
        return ["docstring"]
    expected = {}
    if dataclasses.is_dataclass(thing):  # these are results, which users do not construct
        expected["Attributes"] = [field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")]
    elif inspect.isfunction(call := thing.__init__ if inspect.isclass(thing) else thing):
        expected["Parameters"] = [name for name in inspect.signature(call).parameters if name not in ("self", "cls")]
    found = [section for section, names in expected.items() if entries(thing, section) != names]
    if inspect.isfunction(thing) and inspect.signature(thing).return_annotation and not entries(thing, "Returns"):
        found.append("Returns")
    if inspect.isclass(thing) and ">>> " not in thing.__doc__:
        found.append("Examples")
    return found


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_it_is_documented(name):
    assert faults(PUBLIC[name]) == []


def test_what_is_missing_is_noticed():
    class Model:
        """Do something.

        Parameters
        ----------
        alpha : float
            The penalty.
        tol : float
        """

        def __init__(self, alpha, tol): ...

        def fit(self) -> None: ...

        def predict(self, X) -> float:
            """Predict."""

    assert faults(Model) == ["Parameters", "Examples"]
    assert faults(Model.fit) == ["docstring"]
    assert faults(Model.predict) == ["Parameters", "Returns"]
    assert {"OnlineLasso.score", "OnlineLasso.load", "Moments.mean", "lasso_path"} < set(PUBLIC)


@pytest.mark.parametrize("kind", [distsparse.OnlineLasso, distsparse.TunedLasso, distsparse.PooledLasso])
def test_an_estimator_documents_the_attributes_that_it_learns(kind):
    X = np.random.default_rng(0).normal(size=(100, 3))
    learned = {name for name in vars(kind().fit(X, X[:, 0])) if name.endswith("_")}
    assert set(entries(kind, "Attributes")) == {*learned, "feature_names_in_"}


@pytest.mark.parametrize("name", [name for name, thing in PUBLIC.items() if ">>> " in (thing.__doc__ or "")])
def test_its_example_runs_as_a_reader_would_paste_it(name):
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert outcome.attempted
    assert not outcome.failed


def test_the_reference_page_has_every_name():
    page = (ROOT / "docs" / "python.md").read_text()
    assert sorted(re.findall(r"^::: distsparse\.(\w+)$", page, re.MULTILINE)) == sorted(distsparse.__all__)
    assert [name for name in distsparse.__all__ if f"`{name}`" not in page] == []

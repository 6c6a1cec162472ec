"""Run the code of the docstrings, the manual, the README and the examples."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import control as ct
import numpy as np
import pytest

import control_spatial as cs

ROOT = Path(__file__).parents[2]
PUBLIC = [getattr(cs, name) for name in cs.__all__ if name not in ("models", "specs")]
PUBLIC += [getattr(module, name) for module in (cs.models, cs.specs) for name in module.__all__]


def run(text, name, namespace):
    test = doctest.DocTestParser().get_doctest(text, namespace, name, name, 0)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    failed, attempted = runner.run(test)
    assert failed == 0
    return attempted


@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: item.__name__)
def test_every_public_name_has_an_example_that_runs(item):
    assert run(inspect.getdoc(item), item.__name__, {"cs": cs, "ct": ct, "np": np}) > 0


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.rst"))], ids=lambda page: page.name
)
def test_page(page):
    text = re.sub(r"^```.*$", "", page.read_text(encoding="utf-8"), flags=re.MULTILINE)
    assert run(text, page.name, {"cs": cs, "ct": ct, "np": np}) >= text.count(">>> ")


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_example(script, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(script), run_name="__main__")
    assert capsys.readouterr().out


def test_reference_lists_every_public_name():
    listed = set(re.findall(r"\w+", (ROOT / "docs/reference.rst").read_text(encoding="utf-8")))
    assert {item.__name__ for item in PUBLIC} <= listed

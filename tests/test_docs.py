import re

import pytest
from examples import ROOT

import patchsim_bayes as pb

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_python_examples_run(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(example, names)
    assert names["result"].converged


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text())]
    assert links and [link for link in links if not link.exists()] == []


def test_the_python_page_names_all_that_is_public():
    classes = (pb.Study, pb.Result, pb.Trajectory, pb.Projection, pb.Scores)
    public = [*pb.__all__, *(name for each in classes for name in vars(each) if not name.startswith("_"))]
    assert [name for name in public if name not in (ROOT / "docs" / "python.md").read_text()] == []

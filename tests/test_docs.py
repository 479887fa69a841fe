import json
import re
import shlex
import shutil

import jsonschema
import nbformat
import numpy as np
import pytest
import yaml
from examples import ROOT
from nbclient import NotebookClient

import patchsim_bayes as pb
from patchsim_bayes.cli.arguments import parser
from patchsim_bayes.cli.main import main
from patchsim_bayes.inputs.schema import config_schema

PAGES = [*sorted(ROOT.glob("[A-Z]*.md")), ROOT / "notebooks" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLISHED = sorted((ROOT / "configs" / "published").glob("*.yaml"))


def blocks(page, *languages):
    return re.findall(rf"```({'|'.join(languages)})\n(.*?)```", page.read_text(), re.DOTALL)


def commands(block):
    return [shlex.split(line, comments=True)[1:] for line in block.splitlines() if line.startswith("patchsim-bayes ")]


def configs(page):
    """A block of YAML whose first line names a file is a whole config, which the reader saves under that name."""
    named = re.findall(r"```yaml\n# (\S+\.yaml)\n(.*?)```", page.read_text(), re.DOTALL)
    assert len(dict(named)) == len(named), f"two configs in {page.name} have one name"
    return dict(named)


def check_what_the_tutorial_claims(page):
    """Its figures are quoted to two decimals, from one seed on one machine."""
    assert not blocks(page, "console"), "every command of the tutorial is to be run"
    first, mended = pb.open_result("output/first"), pb.open_result("output/mended")
    assert "misfit" in set(first.findings()["kind"])
    assert "misfit" not in set(mended.findings()["kind"])
    quoted = re.findall(r"credible\s+interval\s+of\s+([\d.]+\d)\s+to\s+([\d.]+\d)", page.read_text())
    rt = mended.epidemic().query("quantity == 'Rt' and patch == 'all'")
    last_rt = rt[rt["date"].astype(str) == "2008-03-09"].iloc[0]
    fitted = [first.posterior["R0"].quantile([0.025, 0.975]), mended.posterior["R0"].quantile([0.025, 0.975])]
    fitted.append(last_rt[["q2.5", "q97.5"]])
    assert np.array(quoted, float) == pytest.approx(np.array(fitted, float), abs=0.03)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "sh", "python") or configs(page)], ids=lambda page: page.name
)
def test_the_examples_run(page, monkeypatch, tmp_path):
    for name in ("configs", "data"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    for name, config in configs(page).items():
        (tmp_path / name).write_text(config)
        pb.load(name)
    names = {}
    for language, block in blocks(page, "sh", "python"):
        if language == "python":
            exec(block, names)
            assert names["result"].converged
        for arguments in commands(block):
            if arguments[0] == "sbc":
                arguments += ["--replicates", "1"]
            assert main(arguments) == 0, arguments
    if page.stem == "tutorial":
        check_what_the_tutorial_claims(page)


def test_examples_that_need_outside_files_are_well_formed():
    lines = [line for page in PAGES for _, block in blocks(page, "console") for line in commands(block)]
    assert lines and all(parser().parse_args(line) for line in lines)
    validator = jsonschema.Draft7Validator(config_schema())
    examples = [block for page in PAGES for _, block in blocks(page, "yaml")]
    for config in examples + [path.read_text() for path in PUBLISHED]:
        validator.validate(json.loads(json.dumps(yaml.safe_load(config), default=str)))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in [*PAGES, *(ROOT / "notebooks").glob("*.ipynb")]:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / name if name else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, name, anchor))
    assert broken == []


def test_the_pages_that_configs_name_exist():
    paths = [*(ROOT / "configs").rglob("*.yaml"), *(ROOT / "patchsim_bayes" / "templates").rglob("*.yaml")]
    named = {name for path in paths for name in re.findall(r"docs/[\w-]+\.md", path.read_text())}
    assert named and [name for name in named if not (ROOT / name).exists()] == []


@pytest.mark.parametrize(("page", "folder"), [("gallery.md", "configs"), ("published.md", "configs/published")])
def test_every_config_has_a_link(page, folder):
    linked = re.findall(rf"\(\.\./{folder}/([\w-]+\.yaml)\)", (ROOT / "docs" / page).read_text())
    assert set(linked) == {path.name for path in (ROOT / folder).glob("*.yaml")}


def test_the_pictures_are_small_and_used():
    manual = "".join(page.read_text() for page in PAGES)
    pictures = list((ROOT / "docs" / "images").iterdir())
    assert pictures and [picture.name for picture in pictures if picture.stat().st_size >= 100_000] == []
    assert [picture.name for picture in pictures if f"/{picture.name})" not in manual] == []


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_a_notebook_runs_and_is_stored_with_its_pictures(path):
    def pictures(notebook):
        return [
            sum("image/png" in output.get("data", ()) for output in cell.get("outputs", ())) for cell in notebook.cells
        ]

    notebook = nbformat.read(path, as_version=4)
    stored = pictures(notebook)
    assert '"output_type": "stream"' not in path.read_text(), (
        "logs can hold local paths: store it with docs/pictures.py"
    )
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": path.parent}}).execute()
    assert any(stored) and pictures(notebook) == stored
    assert "NOT TRUSTWORTHY" not in nbformat.writes(notebook) and "Do not use" not in nbformat.writes(notebook)

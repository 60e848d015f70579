"""Run the README, the docs, the docstrings' examples and the two first examples."""

import doctest
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import bwald_stream as bw
import thresholds

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
DEVELOPMENT = ROOT / "docs" / "development.md"
RECIPES = ROOT / "docs" / "recipes.md"
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_python(*arguments, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    run = subprocess.run(
        [sys.executable, *arguments],
        cwd=folder,
        env=os.environ | {"PATH": path, "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        check=False,
    )
    missing = re.search(r"^(ModuleNotFoundError: |.*this needs \w+; install).*", run.stderr, re.M)
    if run.returncode and missing and "named 'bwald_stream" not in missing[0]:
        pytest.skip(missing[0])
    assert run.returncode == 0, run.stderr
    return run


def package_source():
    return "".join(path.read_text("utf-8") for path in ROOT.glob("bwald_stream/**/*.py"))


def code_blocks(text):
    return re.findall(r"^```(\w*)\n(.*?)^```", text, re.M | re.S)


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if page != RECIPES], ids=lambda p: p.name)
def test_every_code_block_runs(page, tmp_path):
    script = ["import subprocess"]
    for language, code in code_blocks(page.read_text("utf-8")):
        assert language in ("python", "sh", "text")
        if language == "python":
            script.append(code)
        elif language == "sh" and "-m venv" not in code:  # .ci/run runs the two that install
            script.append(f"subprocess.run(['bash', '-e', '-c', {code!r}], check=True)")
    for folder in ("examples", "benchmarks"):
        (tmp_path / folder).symlink_to(ROOT / folder)
    run_python("-c", "\n".join(script), folder=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "recipe",
    RECIPES.read_text("utf-8").split("\n## ")[1:],
    ids=lambda text: text.partition("\n")[0],
)
def test_each_recipe_is_a_script_that_meets_its_rule(recipe, tmp_path):
    (script,) = (code for language, code in code_blocks(recipe) if language != "text")
    (tmp_path / "job.py").write_text(script, "utf-8")
    printed = run_python("job.py", folder=tmp_path).stdout
    assert re.search("NSE below|verdict settled", printed)
    if "resume=True" in script:
        assert run_python("job.py", folder=tmp_path).stdout == printed


@pages
def test_every_link_leads_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_table_of_thresholds_is_that_of_the_code():
    expected = thresholds.page(thresholds.SOURCE.read_text("utf-8"))
    assert thresholds.PAGE.read_text("utf-8") == expected, "run: python benchmarks/thresholds.py"


def test_a_threshold_gets_its_heading_its_value_and_its_whole_comment():
    source = "## One\n\n# Both |x|\n# and y.\nA, B = 1 / 32, 1_000\n\n## Two\n# Z.\nC = 1, 2\n"
    found = {k: [list(r.values()) for r in rows] for k, rows in thresholds.sections(source).items()}
    assert found == {
        "## One": [["`A`<br>`B`", "1/32<br>1,000", r"Both \|x\| and y."]],
        "## Two": [["`C`", "1, 2", "Z."]],
    }


def test_a_threshold_without_a_reason_is_refused():
    with pytest.raises(ValueError, match="B needs a heading, and a comment"):
        thresholds.sections("## One\n# Why.\nA = 1\nB = 2\n")


def test_every_problem_code_is_explained():
    codes = set(re.findall(r'Problem\(\s*"([a-z-]+)"', package_source()))
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/problems.md").read_text("utf-8"), re.M)
    assert codes == set(re.findall(r"`([a-z-]+)`", " ".join(rows)))


def test_the_map_of_the_code_names_only_what_exists():
    quoted = re.findall(r"`([^`]+)`", DEVELOPMENT.read_text("utf-8"))
    paths = [each for each in quoted if re.fullmatch(r"[\w.]*/[\w./]*", each)]
    folders = {path: ROOT / "bwald_stream" if path[0] == "_" else ROOT for path in paths}
    assert [path for path, folder in folders.items() if not (folder / path).exists()] == []
    names = [each for each in quoted if re.fullmatch(r"(?!BWALD|pyproject)[\w.]+", each)]
    words = {word for name in names for word in name.split(".")}
    assert words - set(re.findall(r"\w+", package_source())) == set()


def test_the_map_has_the_layers_that_are_enforced():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    layers = project["tool"]["importlinter"]["contracts"][0]["layers"]
    rows = re.findall(r"^\| (`_.*?/`) \|", DEVELOPMENT.read_text("utf-8"), re.M)
    assert [" | ".join(re.findall(r"\w+", row)) for row in rows] == layers


def test_every_public_name_is_documented():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in bw.__all__ if name not in text] == []
    assert all(getattr(bw, name).__doc__ for name in bw.__all__)


def test_the_api_page_lists_every_public_name():
    listed = re.findall(
        r"^::: bwald_stream\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M
    )
    assert sorted(listed) == sorted(bw.__all__)


@pytest.mark.parametrize("name", ["WaldStream", "SummaryStream", "Monitor"])
def test_docstring_examples(name):
    names = {"np": np} | {public: getattr(bw, public) for public in bw.__all__}
    (example,) = doctest.DocTestFinder(recurse=False).find(getattr(bw, name), globs=names)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > failed == 0


@pytest.mark.slow
@pytest.mark.parametrize("script", ["quickstart.py", "gibbs.py"])
def test_the_example_stops_by_itself_near_the_classical_statistic(script, tmp_path):
    run = run_python(ROOT / "examples" / script, folder=tmp_path)
    wald, nse, classical = map(
        float, re.findall(r"\d+\.\d+", "".join(run.stdout.splitlines()[-2:]))
    )
    assert "NSE below 0.25" in run.stdout
    assert "T = " in run.stderr
    assert classical == 8.99
    assert abs(wald - classical) < 4 * nse

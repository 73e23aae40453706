"""The code in the manual runs, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from support import ROOT, finsec

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md"]
PAGES += [page for page in ROOT.glob("docs/**/*.md") if "_build" not in page.parts]


RECIPES = ("jammer", "relay", "noma", "learned-precoder")  # see test_recipes.py
ON_TORCH_ONLY = ("cluster", "sweep", "measured-channels", "fixed-message", "paper")
ON_TORCH_ONLY += ("eve-estimate", "several-users", "real-code", "moving-bob", "compare-beamformer")


def blocks(page):
    """The language and text of each block that is run. Only a how-to's commands are."""
    languages = "python|toml|sh" if page.parent.name == "how-to" else "python"
    return re.findall(rf"```({languages})\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def case(page):
    marks = [pytest.mark.slow] * (page.parent.name == "how-to" or page.stem in ("coding", "README"))
    marks += [pytest.mark.torch] * (page.stem in ON_TORCH_ONLY)
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize(
    "page", [case(page) for page in sorted(PAGES) if blocks(page) and page.stem not in RECIPES]
)
def test_the_code_on_a_page_runs_and_prints_what_it_says(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    run_page(page, capsys)


def run_page(page, capsys):
    """Each print ends in a comment with the start of its output. A file starts with its name."""
    variables = {"__name__": "docs"}
    for language, text in blocks(page):
        if language == "toml":
            Path(text.splitlines()[0].removeprefix("# ")).write_text(text, encoding="utf-8")
        elif language == "sh":
            for program, *arguments in map(shlex.split, text.splitlines()):
                done = finsec(*arguments)
                assert (program, done.returncode) == ("finsec", 0), done.stderr
                assert "warning" not in done.stderr
        else:
            exec(compile(text, page.name, "exec"), variables)
            output = capsys.readouterr().out.splitlines()
            promised = re.findall(r"print\(.*\)  # (.*)", text)
            assert len(promised) == text.count("print(")
            for start in promised:
                assert any(line.startswith(start) for line in output), (start, output)
    return variables


def test_each_how_to_has_code_that_is_run():
    pages = list(ROOT.glob("docs/how-to/*.md"))
    assert len(pages) >= 8
    assert [page.name for page in pages if not blocks(page)] == []


def test_links_and_named_tests_exist():
    """`make docs` checks the headings that links point at too, but does not read the README."""
    tests = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tests/**/*.py"))
    for page in PAGES:
        text = page.read_text(encoding="utf-8")
        targets, names = re.findall(r"\]\(([^)#:]+)[)#]", text), re.findall(r"`(test_\w+)`", text)
        assert [target for target in targets if not (page.parent / target).exists()] == [], page
        assert [name for name in names if f"def {name}" not in tests] == [], page

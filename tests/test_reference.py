"""The reference leaves out no public name, scenario key, CSV column or option."""

import doctest
import importlib
import re

import pytest
import typer
from support import NAMESPACES, ROOT, make_link, public_parameters

from finsec_sionna import cli, paper
from finsec_sionna.campaign import run_scenario
from finsec_sionna.campaign.scenario.keys import DEFAULTS

REFERENCE = ROOT / "docs" / "reference"
KEYS = {key for table in DEFAULTS.values() for key in table} | {"title", "format_version"}


def read(page):
    return (REFERENCE / page).read_text(encoding="utf-8")


def in_tables(text):
    """The names that stand as code in the tables."""
    rows = "\n".join(line for line in text.splitlines() if line.startswith("|"))
    return {code.split(" = ")[0] for code in re.findall(r"`([^`]+)`", rows)}


def arguments(thing):
    """Those of a function, of a layer's constructor and call, or the fields of a result."""
    calls = [thing.__init__, thing.call] if hasattr(thing, "call") else [thing]
    return {p.name for call in calls for p in public_parameters(call)}


@pytest.mark.parametrize("name", NAMESPACES)
def test_each_public_name_has_an_entry_with_its_arguments_and_an_example(name):
    pages = "".join(map(read, REFERENCE.glob("api/*.md")))
    assert f".. automodule:: {name}\n" in pages  # which lists all of `__all__`
    namespace = importlib.import_module(name)
    for thing in map(vars(namespace).get, namespace.__all__):
        prose, *examples = thing.__doc__.split(">>>")
        assert examples, thing
        if namespace is paper:  # whose functions share their arguments
            described = re.findall(r"\w+", prose + paper.__doc__)
        else:
            described = ", ".join(re.findall(r"^ +(\w+(?:, \w+)*): ", prose, re.M)).split(", ")
        assert arguments(thing) - set(described) == set(), thing


@pytest.mark.slow
def test_the_examples_in_docstrings_give_what_they_say(tmp_path, monkeypatch):
    """A reader has the public names, but not the other imports of the module."""
    monkeypatch.chdir(tmp_path)
    files = [p for p in ROOT.glob("finsec_sionna/**/*.py") if ">>>" in p.read_text("utf-8")]
    modules = [".".join(p.relative_to(ROOT).with_suffix("").parts) for p in files]
    namespaces = map(importlib.import_module, NAMESPACES)
    public = {name: getattr(each, name) for each in namespaces for name in each.__all__}
    results = [doctest.testmod(importlib.import_module(m), globs=public) for m in modules]
    assert sum(result.attempted for result in results) > 100
    assert sum(result.failed for result in results) == 0


def test_each_scenario_key_is_described():
    page = read("scenarios.md")
    above_the_tables = set(re.findall(r"`(\w+)`", page.split("\n## ")[0]))
    assert KEYS - in_tables(page) - above_the_tables == set()


def test_each_csv_column_is_described():
    scenario = {"link": make_link(), "simulation": {"num_blocks": 10}}
    (row,) = run_scenario(scenario, progress=False)
    section = read("results.md").split("## `results.csv`")[1].split("\n## ")[0]
    assert set(row) - KEYS - in_tables(section) == set()


def test_each_command_and_option_is_described():
    sections = dict(re.findall(r"## `finsec (\w+)`\n([^#]*(?:#\w[^#]*)*)", read("command-line.md")))
    commands = typer.main.get_command(cli._app).commands
    assert set(sections) == set(commands)
    for name, command in commands.items():
        words = {p.opts[0] if p.opts[0][0] == "-" else p.name.upper() for p in command.params}
        assert [word for word in words if f"`{word}`" not in sections[name]] == [], name

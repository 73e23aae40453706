"""docs/reference/names.md lists each public name once, with a sentence, and no other name."""

import importlib
import re

import pytest
from support import NAMESPACES, ROOT

PAGE = (ROOT / "docs" / "reference" / "names.md").read_text(encoding="utf-8")
SECTIONS = dict(re.findall(r"^## `([\w.]+)`\n(.*?)(?=^## |\Z)", PAGE, re.MULTILINE | re.DOTALL))


def listed(namespace):
    return re.findall(r"^- `(\w+)`", SECTIONS[namespace], re.MULTILINE)


def public(namespace):
    return set(importlib.import_module(namespace).__all__)


def test_each_namespace_has_a_section():
    assert set(SECTIONS) == set(NAMESPACES)


@pytest.mark.parametrize("namespace", NAMESPACES)
def test_no_public_name_is_missing(namespace):
    assert public(namespace) - set(listed(namespace)) == set()


@pytest.mark.parametrize("namespace", NAMESPACES)
def test_no_listed_name_is_stale(namespace):
    assert set(listed(namespace)) - public(namespace) == set()


@pytest.mark.parametrize("namespace", NAMESPACES)
def test_each_name_is_listed_once_with_a_sentence(namespace):
    entries = re.findall(r"^- .*(?:\n  .*)*", SECTIONS[namespace], re.MULTILINE)
    assert [x for x in entries if not re.fullmatch(r"- `\w+`(\s+\S+){3,}\.", x)] == []
    assert len(entries) == len(set(listed(namespace)))

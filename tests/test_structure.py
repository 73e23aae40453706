import ast
import functools
import graphlib
import importlib.util
import json
import re

import pytest
from support import DATA, NAMESPACES, ROOT, public_parameters, python

from finsec_sionna import backend
from finsec_sionna.backend import protocol

PACKAGE = ROOT / "finsec_sionna"
ORDER = ["common", "link", "backend", "theory", "paper", "transmission", "design", "zones"]
ORDER += [
    "channels",
    "coding",
    "beamforming",
    "calibration",
    "downlink",
    "layers",
    "campaign",
    "selfcheck",
    "cli",
]


@functools.cache
def imports():
    return list(_imports())


def _imports():
    """Each import, as the path of the module that it stands in and of what it names."""
    for path in PACKAGE.rglob("*.py"):
        module = path.relative_to(PACKAGE).with_suffix("").parts
        package = ".".join(path.relative_to(ROOT).parent.parts)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((module, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                origin = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from ((module, [*origin.split("."), alias.name]) for alias in node.names)


def test_imports_point_one_way():
    inner = {
        (module[0], name[1])
        for module, name in imports()
        if name[0] == "finsec_sionna" and name[1] in ORDER
    }
    assert ("layers", "design") in inner
    assert [(a, b) for a, b in inner if a in ORDER and ORDER.index(a) < ORDER.index(b)] == []
    parts = {
        path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")
    }
    assert parts == {*ORDER, "__init__", "__main__"}


@pytest.mark.parametrize(
    "package", sorted(p.parent for p in PACKAGE.rglob("*/__init__.py")), ids=lambda p: p.name
)
def test_no_package_has_a_circle_of_imports(package):
    """Among its modules and its subpackages, and counting imports inside functions."""
    prefix, needs = package.relative_to(PACKAGE).parts, {}
    for module, (top, *name) in imports():
        if top == "finsec_sionna" and module[: len(prefix)] == prefix == tuple(name[: len(prefix)]):
            importer, imported = module[len(prefix)], (*name, "__init__")[len(prefix)]
            if not list(package.glob(f"{imported}*")):
                imported = "__init__"
            needs.setdefault(importer, set()).update({imported} - {importer})
    assert needs or len(list(package.glob("*.py"))) < 4
    graphlib.TopologicalSorter(needs).prepare()  # raises CycleError


def test_transmission_is_entered_by_its_door_only():
    outside = [n for m, n in imports() if n[1:2] == ["transmission"] and m[0] != "transmission"]
    assert {"hear", "judge"} <= {name[-1] for name in outside}
    assert [name for name in outside if len(name) > 3] == []


def test_only_the_back_end_imports_a_framework():
    assert {module[0] for module, name in imports() if name[0] in ("tensorflow", "torch")} == {
        "backend"
    }
    assert {module[0] for module, name in imports() if name[0] in ("keras", "sionna")} == {
        "backend",
        "beamforming",
        "channels",
        "coding",
        "layers",
        "selfcheck",
    }


@pytest.mark.parametrize(
    ("load", "protocols"),
    [
        (lambda: backend.NUMPY, [protocol.ArrayOps]),
        (backend.load, [protocol.ArrayOps, protocol.Backend]),
        (lambda: backend.load().Context("single"), [protocol.Context]),
    ],
)
def test_a_back_end_has_all_of_its_protocol(load, protocols):
    names = {name for p in protocols for name in (*vars(p), *p.__annotations__) if name[0] != "_"}
    assert len(names) > 8
    assert [name for name in names if not hasattr(load(), name)] == []


def test_importing_the_package_is_enough_to_load_every_stored_kind():
    sources = "".join(path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    known = python("from finsec_sionna.common.records import _CLASSES; print(*_CLASSES)")
    assert set(known.split()) == set(re.findall(r'@stored_as\(\s*"(\w+)"', sources))


def test_each_file_of_layers_holds_one_layer():
    for path in set(PACKAGE.glob("layers/*.py")) - {PACKAGE / "layers/__init__.py"}:
        module = importlib.import_module(f"finsec_sionna.layers.{path.stem}")
        own = [x for x in vars(module).values() if getattr(x, "__module__", "") == module.__name__]
        found = [x.__name__ for x in own if hasattr(x, "get_config")]
        public = set(found) & set(importlib.import_module("finsec_sionna.layers").__all__)
        assert found, path
        assert len(public) <= 1, path


def public_calls():
    """Each public name, with its parameters in order and their defaults."""
    for namespace in map(importlib.import_module, NAMESPACES):
        module = namespace.__name__.removeprefix("finsec_sionna")
        for name in namespace.__all__:
            thing = getattr(namespace, name)
            calls = {name: thing.__init__ if hasattr(thing, "call") else thing}
            for method in (
                "call",
                "sinr",
                "propagate",
                "error",
                "allocate",
                "draw",
                "from_samples",
                "from_sinrs",
                "for_sinrs",
                "draw_diagonals",
                "with_code",
            ):
                if hasattr(thing, method):
                    calls[f"{name}.{method}"] = getattr(thing, method)
            for label, call in calls.items():
                public = public_parameters(call)
                yield f"{module}.{label}", [str(p.replace(annotation=p.empty)) for p in public]


def test_released_calls_keep_their_parameters():
    """New names and new trailing parameters are fine; add them to the file on release."""
    released, today = json.loads((DATA / "public-api.json").read_text()), dict(public_calls())
    for name, old in released.items():
        # A parameter that had no default may gain one.
        kept = [
            new if "=" in was else new.split("=")[0]
            for was, new in zip(old, today[name], strict=False)
        ]
        assert kept == old, name

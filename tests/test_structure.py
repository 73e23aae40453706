import ast
import importlib.util
import inspect
import json

from support import DATA, ROOT

PACKAGE = ROOT / "finsec_sionna"
ORDER = ["link", "theory", "paper", "design", "backend", "layers", "campaign", "cli"]


def imports():
    """The part of the package that each import stands in, and the module that it names."""
    for path in PACKAGE.rglob("*.py"):
        part, package = (
            path.relative_to(PACKAGE).parts[0].removesuffix(".py"),
            ".".join(path.relative_to(ROOT).parent.parts),
        )
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), package
                )
                yield from ((part, [*module.split("."), alias.name]) for alias in node.names)


def test_imports_point_one_way():
    inner = {
        (part, name[1])
        for part, name in imports()
        if name[0] == "finsec_sionna" and name[1] in ORDER
    }
    assert ("layers", "design") in inner
    assert [(a, b) for a, b in inner if a in ORDER and ORDER.index(a) < ORDER.index(b)] == []


def test_only_the_back_end_imports_a_framework():
    assert {part for part, name in imports() if name[0] in ("tensorflow", "torch")} == {"backend"}
    assert {part for part, name in imports() if name[0] in ("keras", "sionna")} == {
        "backend",
        "layers",
    }


def test_both_back_ends_define_the_same_names():
    def names(file):
        tree = ast.parse((PACKAGE / "backend" / file).read_text(encoding="utf-8"))
        targets = [
            n
            for node in tree.body
            if isinstance(node, ast.Assign)
            for n in ast.walk(node.targets[0])
        ]
        found = {
            getattr(node, "name", None) or getattr(node, "id", "_") for node in tree.body + targets
        }
        return {name for name in found if not name.startswith("_")}

    assert names("tensorflow_ops.py") == names("torch_ops.py") > {"Context", "exp"}


def public_calls():
    """Each public name, with its parameters in order and their defaults."""
    for module in ("", ".paper", ".campaign", ".layers"):
        namespace = importlib.import_module(f"finsec_sionna{module}")
        for name in namespace.__all__:
            thing = getattr(namespace, name)
            calls = {name: thing.__init__ if hasattr(thing, "call") else thing}
            for method in ("call", "sinr", "propagate", "error", "allocate"):
                if hasattr(thing, method):
                    calls[f"{name}.{method}"] = getattr(thing, method)
            for label, call in calls.items():
                parameters = inspect.signature(call).parameters.values()
                public = [
                    p for p in parameters if p.name not in ("self", "kwargs") and p.name[0] != "_"
                ]
                yield f"{module}.{label}", [str(p.replace(annotation=p.empty)) for p in public]


def test_released_calls_keep_their_parameters():
    """New names and new trailing parameters are fine; add them to the file on release."""
    released, today = json.loads((DATA / "public-api.json").read_text()), dict(public_calls())
    assert {name: today.get(name, [])[: len(old)] for name, old in released.items()} == released

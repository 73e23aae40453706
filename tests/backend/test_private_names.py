"""The libraries' private names that we rely on. A new release may take any of them away."""

import ast
import importlib
from functools import reduce

import pytest
from support import ROOT

from finsec_sionna.backend.active import xp

keras = importlib.import_module("keras")  # only now, on Sionna's back end
phy = importlib.import_module("sionna.phy")
PACKAGE = ROOT / "finsec_sionna"


def built_layer():
    layer = keras.layers.Dense(1)
    layer.build((1, 1))
    return layer


def urban_model():
    tr38901 = phy.channel.tr38901
    array = tr38901.PanelArray(1, 1, "single", "V", "omni", 3.5e9)
    return tr38901.UMi(3.5e9, "low", array, array, "downlink")


def clustered_model():
    tr38901 = phy.channel.tr38901
    array = tr38901.PanelArray(1, 1, "single", "V", "omni", 3.5e9)
    return tr38901.CDL("C", 1e-7, 3.5e9, array, array, "downlink")


def interpolator():
    pilots = {"pilot_pattern": "kronecker", "pilot_ofdm_symbol_indices": [0]}
    return phy.ofdm.LinearInterpolator(phy.ofdm.ResourceGrid(2, 2, 1e4, **pilots).pilot_pattern)


def xla():
    return importlib.import_module("tensorflow.compiler.tf2xla.python.xla")


# For each file of `backend/`: a name, what has it, and the back end if only one has.
USES = {
    "keras_private.py": [
        ("_allow_non_tensor_positional_args", built_layer, None),
        ("_convert_input_args", built_layer, None),
        ("_track_variables", built_layer, "torch"),
        ("_torch_params", built_layer, "torch"),
        ("_setattr_hook", built_layer, None),
        ("_tracker.stored_ids", built_layer, None),
        ("_tracker.locked", built_layer, None),
        ("_value", lambda: keras.Variable(1.0), None),
        ("_dtype", lambda: keras.Variable(1.0), None),
        ("_keras_history.operation", lambda: keras.Input([1]), None),
    ],
    "sionna_private.py": [
        ("_ind_rate_matching", lambda: phy.fec.polar.Polar5GEncoder(20, 64), None),
        ("_device_str", lambda: phy.mapping.BinarySource(), "torch"),
        ("_scenario._requested_los", urban_model, "torch"),
        *((x, clustered_model, "torch") for x in ("_min_speed", "_max_speed", "_ut_velocity")),
        *((f"_x_{end}_{axis}", interpolator, "torch") for end in "01" for axis in ("time", "freq")),
    ],
    "tensorflow_ops.py": [
        ("__internal__.get_enclosing_xla_context", lambda: xp.tf, "tensorflow"),
        ("optimization_barrier", xla, "tensorflow"),
        ("_tf_rng", lambda: phy.config, "tensorflow"),
    ],
    "torch_private.py": [
        ("_C._are_functorch_transforms_active", lambda: xp.torch, "torch"),
        ("_C._len_torch_dispatch_stack", lambda: xp.torch, "torch"),
        ("_apply", lambda: xp.torch.nn.Module, "torch"),
    ],
}


@pytest.mark.parametrize(
    ("file", "name", "owner"),
    [
        pytest.param(file, name, owner, id=name, marks=[getattr(pytest.mark, only)] if only else [])
        for file, uses in USES.items()
        for name, owner, only in uses
    ],
)
def test_the_library_still_has_it(file, name, owner):
    try:
        reduce(getattr, name.split("."), owner())
    except (AttributeError, ImportError) as error:
        pytest.fail(f"backend/{file} relies on {name}, which is gone: {error}")


def test_no_other_private_name_of_a_library_is_used():
    """A private attribute that the package reads and never defines is a library's."""
    ours, used = {"_asdict", "_fields", "_make", "_replace"}, set()  # named tuples' are public
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            match node:
                case ast.FunctionDef(name=name) | ast.AsyncFunctionDef(name=name):
                    ours.add(name)
                case ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                    ours.add(name)
                case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
                    ours.add(name)
                case ast.Attribute(attr=name) if name.startswith("_") and (
                    name == "__internal__" or not name.endswith("__")
                ):
                    used.add((path.name, name))
    foreign = {(file, name) for file, name in used if name not in ours}
    listed = {
        (f, part) for f, uses in USES.items() for name, *_ in uses for part in name.split(".")
    }
    assert ("torch_private.py", "_C") in foreign
    assert foreign - listed == set()

"""Keras objects in a stored file: which can be stored, and rebuilding only those.

Some releases of Keras import any module that a configuration names. So a file from someone else is
searched first, and may name only what the user has registered and Keras's own harmless parts.
"""

from collections.abc import Iterator
from typing import Any

import keras

from ..common.checks import InputError

_PLAIN_DATA = {
    f"__{kind}__"
    for kind in ("tuple", "slice", "ellipsis", "bytes", "numpy", "tensor", "keras_tensor")
}
_NAMESPACES = ("layers", "initializers", "regularizers", "constraints", "dtype_policies")
_MODELS = ("Sequential", "Functional")
# These layers unpickle a part of their configuration, or open a file that it names.
_UNSAFE = ("Wrapper", "TFSMLayer", "JaxLayer", "FlaxLayer", "Lookup", "TextVectorization")


def is_known_to_keras(source: object) -> bool:
    """Whether it is a layer, or a registered function or object."""
    return is_registered(source) or isinstance(source, keras.layers.Layer)


def is_registered(source: object) -> bool:
    name = getattr(source, "__name__", None)
    named = type(source) if name is None else source
    return name != "<lambda>" and ">" in keras.saving.get_registered_name(named)


def from_keras_config(config: Any) -> Any:
    """`keras.saving.deserialize_keras_object`, for a configuration that may be hostile."""
    for part in _objects(config):
        if not _is_allowed(part):
            name = part["config"] if part["class_name"] == "function" else part["class_name"]
            raise InputError(
                f"a stored object must be registered with Keras, got {name!r:.80} of the module "
                f"{part.get('module')!r:.80}. No module is imported for it: if you trust it, "
                "import the one that calls keras.saving.register_keras_serializable on it"
            )
    return keras.saving.deserialize_keras_object(config, safe_mode=True)


def _objects(data: object) -> Iterator[dict[str, Any]]:
    """Each part that Keras would take for the configuration of an object."""
    if isinstance(data, dict) and "class_name" in data:
        yield {"config": None, **data}
    if isinstance(data, dict | list | tuple):
        for part in data.values() if isinstance(data, dict) else data:
            yield from _objects(part)


def _is_allowed(part: dict[str, Any]) -> bool:
    name, module = part["class_name"], part.get("module") or "keras"
    if not isinstance(name, str) or not isinstance(module, str):
        return False
    if name in _PLAIN_DATA:
        return True
    is_function = name == "function"
    key = part["config"] if is_function else part.get("registered_name")
    if isinstance(key, str) and keras.saving.get_registered_object(key) is not None:
        return True
    if is_function:
        is_activation = key in vars(keras.activations) and "serialize" not in str(key)
        return is_activation and module in ("builtins", "keras.activations")
    if module.startswith("keras.src.ops."):  # the operations between the layers of a model
        return name[:1].isupper()
    is_ours = name in _MODELS or any(name in vars(getattr(keras, x)) for x in _NAMESPACES)
    return is_ours and module.split(".")[0] == "keras" and not name.endswith(_UNSAFE)

"""All that rests on private names of Keras."""

from collections.abc import Callable
from typing import Any

import keras

from .protocol import Tensor


class Layer(keras.layers.Layer):
    """A Keras layer that gets its arguments as they were given."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options | {"autocast": False})
        # Keras would refuse Python numbers, and round NumPy's float64 to float32.
        self._allow_non_tensor_positional_args = True
        self._convert_input_args = False

    def _track_variables(self) -> None:
        """On PyTorch, Keras lists the parameters of submodules again, under names that change with
        every instance, and then `load_state_dict` would refuse the state of an equal layer."""
        super()._track_variables()
        listed = self._torch_params
        theirs = {
            id(p) for part in self.children() if part is not listed for p in part.parameters()
        }
        for name in [name for name, parameter in listed.items() if id(parameter) in theirs]:
            del listed[name]


class SharedWeight(keras.Variable):
    """A Keras weight that is the framework's own variable, whichever `find` returns at the time.

    A plain `keras.Variable` may copy it, to Keras's device or to single precision.
    """

    def __init__(self, find: Callable[[], Tensor]) -> None:
        self._find = find
        super().__init__(find(), trainable=getattr(find(), "requires_grad", True), autocast=False)

    # What Keras assigns to these is dropped.
    _value = property(lambda self: self._find(), lambda *_: None)
    _dtype = property(
        lambda self: keras.backend.standardize_dtype(self._value.dtype), lambda *_: None
    )


def track_late(layer: keras.layers.Layer, attribute: list[Any], part: object) -> None:
    """Append a weight or a layer to a list of `layer`, unless it has it, also after its `build`."""
    tracker = layer._tracker
    if not any(id(part) in ids for ids in tracker.stored_ids.values()):
        was_locked, tracker.locked = tracker.locked, False
        attribute.append(part)
        tracker.locked = was_locked


def is_model_input(x: keras.KerasTensor) -> bool:
    """Whether `x` comes straight from `keras.Input`."""
    history = getattr(x, "_keras_history", None)
    return history is not None and isinstance(history.operation, keras.layers.InputLayer)

"""The base class of a user's own model."""

import functools
import inspect
import warnings
from collections.abc import Mapping
from typing import Any, Self

import keras

from ..backend.active import xp
from ..backend.keras_private import SharedWeight, track_late
from ..backend.notes import can_follow_tensors
from ..backend.parts import holds_blocks, parts_in
from ..backend.sionna_private import move_block
from ..common.checks import InputError
from .base import BaseLayer


class SionnaModel(BaseLayer, keras.Model):
    """A `keras.Model` that holds Sionna's blocks beside Keras layers, on either back end.

    Subclass it, make the blocks in `__init__`, and write `call`. A block stays what it is: call it
    with positional numbers, hand it to another block, or keep it in a list or a dict. The model too
    takes positional numbers, and its arguments keep their precision.

    The weights of the blocks, such as the points of a trainable `Constellation`, are weights of the
    model. They are looked for at the end of `__init__`, and again after the first call. Keras's
    optimizers, except for SGD, are made for real weights: for those, keep real and imaginary parts
    in one real weight, and set `constellation.points` from it in `call`.

    On Sionna 2, `.to(device)` moves the blocks too. Their precision is fixed once they are made.

    Call arguments:
        args: Whatever your own `call` takes, such as a batch size. Keras needs at least one.

    >>> from sionna.phy.fec.scrambling import Descrambler, Scrambler
    >>> from sionna.phy.mapping import BinarySource
    >>> class Echo(SionnaModel):
    ...     def __init__(self):
    ...         super().__init__()
    ...         self.source, self.scramble = BinarySource(), Scrambler()
    ...         self.descramble = Descrambler(self.scramble)
    ...     def call(self, batch_size):
    ...         return self.descramble(self.scramble(self.source([batch_size, 8])))
    >>> tuple(Echo()(1000).shape)
    (1000, 8)
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.built = type(self).build is keras.Model.build  # or Keras would skip a user's own
        self._has_run = False
        self._found_parts: list[object] = []

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        construct = cls.__init__

        @functools.wraps(construct)
        def construct_and_find(self: Self, *args: Any, **options: Any) -> None:
            construct(self, *args, **options)
            self._find_parts()

        # Keras reads the constructor's parameters, and does not look through a wrapper.
        vars(construct_and_find)["__signature__"] = inspect.signature(construct)
        cls.__init__ = construct_and_find  # type: ignore[method-assign]

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        result = super().__call__(*args, **kwargs)
        if can_follow_tensors() and not self._has_run:  # a block builds itself in its first call
            self._has_run = True
            self._find_parts()
        return result

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Keras's `compile`, with a warning if the optimizer would mistreat a complex weight."""
        super().compile(*args, **kwargs)
        optimizer = getattr(self.optimizer, "inner_optimizer", self.optimizer)
        is_complex = any("complex" in weight.dtype for weight in self.trainable_weights)
        if is_complex and optimizer and not isinstance(optimizer, keras.optimizers.SGD):
            warnings.warn(
                f"optimizer {type(optimizer).__name__} is made for real weights, and takes wrong "
                "steps with this model's complex ones; use SGD, or keep the real and imaginary "
                "parts in a real weight",
                stacklevel=2,
            )

    def get_config(self) -> dict[str, Any]:
        """The name, `trainable` and `precision`. A subclass adds its constructor's arguments."""
        return self._options()

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        return cls(**config)

    def _setattr_hook(self, name: str, value: Any) -> tuple[str, Any]:
        """Keep Keras on PyTorch from replacing a Sionna block with a wrapper."""
        return (name, value) if holds_blocks(value) else super()._setattr_hook(name, value)

    def _find_parts(self) -> None:
        """Tell Keras and the framework of every part that they do not know yet."""
        parts = list(parts_in(vars(self)))
        for path, value, _ in parts:
            if isinstance(value, keras.layers.Layer | keras.Variable):
                track_late(self, self._found_parts, value)
            if isinstance(value, xp.Module):
                self._adopt_once(path, value)
        known = {id(weight.value) for weight in self.variables}
        for _, value, find in parts:
            if xp.is_weight(value) and id(value) not in known:
                weight = SharedWeight(find)
                track_late(self, self._found_parts, weight)
                weight.trainable &= self.trainable

    def _check_precision(self, precision: str) -> None:
        if precision != self.precision and holds_blocks(self):
            raise InputError(
                f"precision of {type(self).__name__} must stay {self.precision!r}, since Sionna's "
                f"blocks cannot change theirs, got {precision!r}; set sionna.phy.config.precision "
                "before you make the model"
            )

    def _place(self, precision: str, device: object) -> None:
        super()._place(precision, device)
        for part in parts_in(vars(self)):
            move_block(part.value, self.device)

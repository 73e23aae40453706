"""A user's own beamformer. A frozen design names it, so its name and its beams have to stay."""

import numpy as np

from finsec_sionna import backend

backend.load()  # before Keras, whose back end it sets
import keras  # noqa: E402
from keras import ops  # noqa: E402


class Tapered(keras.layers.Layer):
    """It weights the antennas, and sends noise from the first, which Bob hears too."""

    def build(self, shape):
        self.taper = self.add_weight(
            shape=(4, 1), initializer=keras.initializers.RandomUniform(0.5, 1)
        )

    def call(self, h):
        beam = ops.conj(ops.swapaxes(h, -1, -2))
        return beam * ops.cast(self.taper, "complex64"), np.eye(4, 1)


@keras.saving.register_keras_serializable("tests")
class RegisteredTapered(Tapered):
    pass

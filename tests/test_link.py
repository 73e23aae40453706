import dataclasses
import math

import numpy as np
import pytest
from support import make_link


@pytest.mark.parametrize(
    ("field", "value"),
    [
        ("num_tx_ant", 2.5), ("num_tx_ant", 0), ("num_tx_ant", 257), ("num_tx_ant", True),
        ("num_tx_ant", "4"), ("num_eve_ant", 65), ("blocklength", 19), ("blocklength", 1000001),
        ("blocklength", math.inf), ("snr_bob_db", math.nan), ("snr_bob_db", math.inf),
        ("snr_bob_db", 60.5), ("snr_eve_db", -math.inf), ("snr_eve_db", math.nan),
        ("snr_eve_db", None), ("max_leakage", 0), ("max_leakage", 1.5), ("max_leakage", 1e-10),
        ("max_error", 0.6), ("max_error", 0), ("leakage_model", "exakt"),
    ],
)  # fmt: skip
def test_an_error_names_the_field_and_the_value(field, value):
    with pytest.raises(ValueError, match=field) as error:
        make_link(**{field: value})
    assert f"got {value!r}" in str(error.value)


def test_numbers_of_any_type_give_the_same_link():
    loose = make_link(
        num_tx_ant=np.int32(4), blocklength=2e2, snr_bob_db=np.float32(10), leakage_model="Exact"
    )
    assert repr(loose) == repr(make_link())


def test_a_link_is_frozen():
    with pytest.raises(dataclasses.FrozenInstanceError):
        make_link().blocklength = 5

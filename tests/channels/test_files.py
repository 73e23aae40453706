import hashlib
import itertools
import zipfile

import h5py
import numpy as np
import pytest
from scipy import io
from support import make_link, python

from finsec_sionna.channels import files
from finsec_sionna.channels.files import file_digest, read_channels
from finsec_sionna.common.checks import InputError


def as_matlab(array):
    """MATLAB has at least two axes, and drops the later ones of length 1."""
    shape = [*array.shape, 1, 1]
    while len(shape) > 2 and shape[-1] == 1:
        shape.pop()
    return array.reshape(shape)


def save_mat73(file, arrays):
    with h5py.File(file.name, "w", userblock_size=512) as root:
        root.create_group("#refs#")
        for name, array in arrays.items():
            stored = as_matlab(array).T
            if not array.size:
                stored = np.array(array.shape, np.uint64)
            elif array.dtype.kind == "c":
                stored = np.rec.fromarrays([stored.real, stored.imag], names="real,imag")
            node = root.create_dataset(name, data=stored, compression="gzip")
            single = array.real.dtype == np.float32
            node.attrs["MATLAB_class"] = np.bytes_("single" if single else "double")
            if not array.size:
                node.attrs["MATLAB_empty"] = np.uint8(1)
    file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_mat5(file, arrays, **options):
    io.savemat(file, {name: as_matlab(array) for name, array in arrays.items()}, **options)


SAVERS = {
    "npz": lambda file, arrays: np.savez(file, **arrays),
    "compressed npz": lambda file, arrays: np.savez_compressed(file, **arrays),
    "mat 5": save_mat5,
    "mat 7": lambda file, arrays: save_mat5(file, arrays, do_compression=True),
    "mat 7.3": save_mat73,
}
every_kind = pytest.mark.parametrize("kind", SAVERS)


@pytest.fixture
def save(tmp_path):
    """The file's ending tells nothing of its kind."""

    def save(kind="npz", **arrays):
        with (tmp_path / "channels.dat").open("wb") as file:
            SAVERS[kind](file, arrays)
        return tmp_path / "channels.dat"

    return save


def draw(*shape, dtype=np.complex128):
    pairs = np.random.default_rng(shape).normal(size=(*shape, 2))
    return (pairs @ [1, 1j]).astype(dtype)


def case(rows, eves, subcarriers, eve_ant, tx_ant, dtype=np.complex128):
    """A link, and arrays for it in their full shapes."""
    k, f = [eves] * (eves > 1), [subcarriers] * (subcarriers > 1)
    bob = draw(rows, *f, 1, tx_ant, dtype=dtype)
    eve = 2 * draw(rows, *k, *f, eve_ant, tx_ant, dtype=dtype)
    link = make_link(num_tx_ant=tx_ant, num_eve_ant=eve_ant, num_eves=eves)
    return link, {"h_bob": bob, "h_eve": eve, "h_estimate": 3 * bob}


def assert_read(path, link, arrays):
    for name, found in vars(read_channels(path, link)).items():
        np.testing.assert_array_equal(found, arrays[name], strict=True)


def refusal(path, link=None):
    with pytest.raises(InputError) as caught:
        read_channels(path, link or make_link())
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


@every_kind
@pytest.mark.filterwarnings("ignore:.*It is read as subcarriers")
def test_full_shapes_are_read_even_if_all_axes_are_equally_long(save, kind):
    for sizes in itertools.product([1, 3], repeat=4):
        link, arrays = case(3, *sizes)
        assert_read(save(kind, **arrays), link, arrays)


@every_kind
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_axes_of_length_one_may_be_left_out(save, kind, dtype):
    for sizes in itertools.product([1, 2], [1, 5], [1, 3], [1, 4]):
        link, arrays = case(7, *sizes, dtype)
        if sizes[1] == 1 or sizes[3] > 1:
            assert_read(save(kind, **{n: a.squeeze() for n, a in arrays.items()}), link, arrays)


@pytest.mark.filterwarnings("ignore:.*the other way round")
def test_no_other_order_of_axes_is_misread(save):
    """Swapping the rows and subcarriers of `h_bob` shows only in the other arrays."""
    refused = 0
    for sizes in [(7, 2, 5, 3, 4), (4, 1, 1, 1, 4), (7, 4, 1, 1, 4), (7, 1, 4, 1, 4)]:
        link, arrays = case(*sizes)
        for name, full in arrays.items():
            short = full.squeeze()
            for order in list(itertools.permutations(range(short.ndim)))[1:]:
                assert name in refusal(save(**arrays | {name: short.transpose(order)}), link) or (
                    name == "h_bob" and order[-1] == short.ndim - 1
                )
                refused += 1
    assert refused > 150


@every_kind
@pytest.mark.parametrize(
    ("bob", "eve", "link", "words"),
    [
        ((4, 4), (4, 4), {}, "h_bob of shape [4, 4] could be read two ways"),
        ((9, 4), (9, 4, 4), {"num_eves": 4}, "h_eve of shape [9, 4, 4] could be read two ways"),
        ((9, 4, 1, 4), (9, 4, 4), {}, "for subcarriers and num_tx_ant both have length 4"),
        ((1, 9, 4), (1, 9, 4), {}, "or, transposed, that many rows"),
        ((1, 9), (1, 9), {"num_tx_ant": 1}, "or, transposed, that many rows"),
        ((4, 9), (4, 9), {}, "got [4, 9]: its axes seem to be in another order"),
        ((9, 4), (2, 4, 9), {"num_eve_ant": 2}, "got [2, 4, 9]: its axes seem to be in another"),
        ((9, 4), (8, 4), {}, "it has 8 rows, but h_bob has 9"),
        ((9, 8), (9, 8), {}, "got [9, 8]: the link has num_tx_ant = 4"),
        ((9, 1, 4), (9, 1, 4), {"num_tx_ant": 1}, "the link has num_tx_ant = 1"),
        ((9, 4), (9, 2, 4), {}, "got [9, 2, 4]: the link has num_eves = 1, num_eve_ant = 1"),
        ((9, 4), (9, 1, 2, 4), {"num_eves": 2}, "the link has num_eves = 2, num_eve_ant = 1"),
        ((9, 6, 4), (9, 5, 4), {}, "h_bob has 6 subcarrier"),
        ((0, 4), (0, 4), {}, "h_bob has no rows"),
    ],
)
def test_a_shape_that_does_not_fit_is_explained(save, kind, bob, eve, link, words):
    assert words in refusal(save(kind, h_bob=draw(*bob), h_eve=draw(*eve)), make_link(**link))


def test_antennas_are_never_silently_taken_for_subcarriers(save):
    arrays, link = {"h_bob": draw(9, 4), "h_eve": draw(9, 4)}, make_link(num_tx_ant=1)
    assert "as 4 subcarriers, or as 4 antennas" in refusal(save(**arrays), link)
    with pytest.warns(UserWarning, match="read as subcarriers"):
        assert read_channels(save("mat 5", **arrays), link).h_bob.shape == (9, 4, 1, 1)


def test_more_subcarriers_than_rows_may_be_a_transposition(save):
    with pytest.warns(UserWarning, match="read as 6 rows of 90 subcarriers"):
        read_channels(save(h_bob=draw(6, 90, 4), h_eve=draw(6, 90, 4)), make_link())


@every_kind
def test_bad_values_and_names_are_explained(save, kind):
    good, holed = draw(9, 4), draw(9, 4)
    holed[5, 1], holed[7, 0] = complex(0, np.nan), np.inf
    message = refusal(save(kind, h_bob=good, h_eve=good, h_estimate=holed))
    assert "h_estimate must be finite" in message
    assert "2 of its 9 rows, first in row 5" in message
    for real in (good.real, good.real + 0j):
        message = refusal(save(kind, h_bob=good, h_eve=real))
        assert "h_eve" in message
        assert "needs its phase" in message
    assert "h_eve is missing; it has 'H_eve', 'h_bob'" in refusal(
        save(kind, H_eve=good, h_bob=good)
    )
    with pytest.warns(UserWarning, match="h_est is not read"):
        rows = read_channels(save(kind, h_bob=good, h_eve=good, h_est=good), make_link())
    assert rows.h_estimate is None


def test_byte_order_and_memory_order_do_not_matter(save):
    link, arrays = case(7, 1, 5, 2, 4)
    stored = {name: np.asfortranarray(array).astype(">c16") for name, array in arrays.items()}
    assert_read(save(**stored), link, arrays)


def test_objects_are_refused_and_never_unpickled(save, tmp_path):
    class Marker:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    objects, good = np.array([Marker()]), draw(9, 4)
    assert "pickled objects" in refusal(save(h_bob=objects, h_eve=good))
    assert len(read_channels(save(h_bob=good, h_eve=good, notes=objects), make_link()).h_bob) == 9
    assert not (tmp_path / "unpickled").exists()
    cell = np.array([good, good[:3]], object)
    assert "class cell" in refusal(save("mat 5", h_bob=cell, h_eve=good))


@every_kind
def test_a_file_cut_short_is_refused(save, kind):
    """The estimate comes last, where its loss would be easiest to miss."""
    link, arrays = case(3, 1, 1, 1, 2)
    # Version 5 has no end mark: a file cut just between two arrays is a sound one.
    sound = save(kind, h_bob=arrays["h_bob"], h_eve=arrays["h_eve"]).stat().st_size
    path = save(kind, **arrays)
    whole = path.read_bytes()
    for size in set(range(0, len(whole), 1 + len(whole) // 1000)) - {sound}:
        path.write_bytes(whole[:size])
        refusal(path, link)


def test_foreign_and_missing_files_are_named(tmp_path):
    np.save(tmp_path / "a.npy", draw(9, 4))
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root["h_bob"] = root["h_eve"] = draw(9, 4)
    (tmp_path / "a.mat").write_text("# Created by Octave")
    causes = {"a.npy": ".npy file", "a.h5": "order of its axes", "a.mat": "# Created by"}
    for name, cause in (causes | {"none.npz": "No such file", "": "not a folder"}).items():
        assert cause in refusal(tmp_path / name)


@every_kind
def test_the_size_limit_counts_uncompressed_arrays(save, kind, monkeypatch):
    ones = np.full((1000, 4), 1j, np.complex64)
    path = save(kind, h_bob=ones, h_eve=ones, other=ones)
    monkeypatch.setattr(files, "MAX_ARRAY_BYTES", 64_000)
    assert len(read_channels(path, make_link()).h_bob) == 1000
    monkeypatch.setattr(files, "MAX_ARRAY_BYTES", 63_999)
    assert "must take at most" in refusal(path)


def test_the_size_is_taken_from_the_headers(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        for name in ("h_bob", "h_eve"):
            with archive.open(f"{name}.npy", "w") as member:
                header = {"descr": "<c8", "fortran_order": False, "shape": (10**7, 4)}
                np.lib.format.write_array_header_1_0(member, header)
    assert "at most 500 MB together when uncompressed, got 640 MB" in refusal(tmp_path / "a.npz")


def test_the_digest_is_of_the_content(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    with pytest.raises(InputError, match=r"a\.npz: No such file"):
        file_digest(path)
    path.write_bytes(b"channels" * 100_000)
    assert file_digest(path) == hashlib.sha256(path.read_bytes()).hexdigest()
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 500_000)
    with pytest.raises(InputError, match=r"at most 0\.5 MB"):
        file_digest(path)


def test_reading_loads_no_framework():
    code = "import sys, finsec_sionna.channels.files; print({'keras', 'sionna'} & {*sys.modules})"
    assert python(code, timeout=100).strip() == "set()"

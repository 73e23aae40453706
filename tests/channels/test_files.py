import hashlib
import itertools
import re
import struct
import zipfile

import h5py
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from scipy import io
from support import make_link, python, with_a_flipped_bit

from finsec_sionna.channels.named import files
from finsec_sionna.channels.named.catalog import ChannelSpec
from finsec_sionna.channels.named.file_axes import AXES
from finsec_sionna.channels.named.files import file_digest, read_channels
from finsec_sionna.channels.shapes import to_blocks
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


def read(path, link=None, **layout):
    file_digest(path)
    return read_channels(path, link or make_link(), ChannelSpec("file", path=str(path), **layout))


def assert_read(path, link, arrays, **layout):
    reading, wanted = read(path, link, **layout), to_blocks(link, list(arrays.values()))
    for found, h in zip(reading.blocks, wanted, strict=True):
        np.testing.assert_array_equal(found, h, strict=True)
    return reading


def refusal(path, link=None, **layout):
    with pytest.raises(InputError) as caught:
        read(path, link, **layout)
    assert str(path) in str(caught.value)
    return str(caught.value).replace(str(path), "")


def advised(message):
    return dict(re.findall(r'(?:set|and) (\w+) = "([^"]+)"', message))


@every_kind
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
        ((4, 4), (4, 4), {}, "h_bob [4, 4] could be read two ways"),
        ((9, 4), (9, 4, 4), {"num_eves": 4}, "h_eve [9, 4, 4] could be read two ways"),
        ((9, 4, 1, 4), (9, 4, 4), {}, "two axes are equally long"),
        ((1, 9, 4), (1, 9, 4), {}, "as one row or transposed"),
        ((1, 9), (1, 9), {"num_tx_ant": 1}, 'set axes = "rows"'),
        ((4, 9), (4, 9), {}, 'set axes = "tx_ant, rows"'),
        ((9, 4), (2, 4, 9), {"num_eve_ant": 2}, 'set eve_axes = "rx_ant, tx_ant, rows"'),
        ((2, 4, 9), (2, 4, 9), {}, 'or "0, tx_ant, rows" for the first of Bob'),
        ((9, 4), (8, 4), {}, "h_bob [9, 4] as 9 rows x 4 tx_ant, it needs rows = 9"),
        ((9, 8), (9, 8), {}, "tx_ant = 4. Correct the antenna counts"),
        ((9, 1, 4), (9, 1, 4), {"num_tx_ant": 1}, "it needs rx_ant = 1, tx_ant = 1"),
        ((9, 1, 2, 4), (9, 1, 2, 4), {}, "A number in place of a name picks that entry"),
        ((9, 4), (9, 2, 4), {}, "eves = 1, subcarriers = 1, rx_ant = 1, tx_ant = 4. Correct"),
        ((9, 4), (9, 1, 2, 4), {"num_eves": 2}, "eves = 2, subcarriers = 1, rx_ant = 1"),
        ((9, 6, 4), (9, 5, 4), {}, "subcarriers = 6"),
        ((0, 4), (0, 4), {}, "h_bob has no rows"),
    ],
)
def test_a_shape_that_does_not_fit_is_explained(save, kind, bob, eve, link, words):
    assert words in refusal(save(kind, h_bob=draw(*bob), h_eve=draw(*eve)), make_link(**link))


def test_antennas_are_never_silently_taken_for_subcarriers(save):
    arrays, link = {"h_bob": draw(9, 4), "h_eve": draw(9, 4)}, make_link(num_tx_ant=1)
    message = refusal(save(**arrays), link)
    assert "those 4 could also be antennas" in message
    assert read(save(**arrays), link, **advised(message)).blocks.bob.shape == (9, 4, 1, 1)
    blocks, _, (doubt,), _ = read(save("mat 5", **arrays), link)
    assert (blocks.bob.shape, advised(doubt)) == ((9, 4, 1, 1), advised(message))


@pytest.mark.parametrize(
    ("shape", "other"),
    [((9, 2, 4), "antennas"), ((6, 90, 4), "the rows"), ((6, 90, 1, 4), "the rows")],
)
def test_a_guess_of_subcarriers_is_doubted_until_it_is_confirmed(save, shape, other):
    path = save(h_bob=draw(*shape), h_eve=draw(*shape[:2], 3, 4))
    guessed = read(path, link := make_link(num_eve_ant=3))
    assert f"those {shape[1]} could also be {other}" in guessed.cautions[0]
    confirmed = read(path, link, **advised(guessed.cautions[0]))
    assert (confirmed.summary, confirmed.cautions) == (guessed.summary, [])
    np.testing.assert_array_equal(confirmed.blocks.eves, guessed.blocks.eves)


@settings(
    deadline=None, derandomize=True, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    st.sampled_from(list(SAVERS)),
    st.tuples(*[st.integers(1, 3)] * 5),
    st.permutations(["rows", "subcarriers", "rx_ant", "tx_ant"]),
    st.permutations(AXES),
    st.booleans(),
)
def test_named_axes_are_read_in_any_order(save, kind, sizes, bob_axes, eve_axes, squeezed):
    link, arrays = case(*sizes)
    blocks, stored, layout = to_blocks(link, list(arrays.values())), {}, {}
    for name, h, key, axes in (
        ("H", blocks.bob[:, None], "axes", bob_axes),
        ("G", blocks.eves, "eve_axes", eve_axes),
        ("Hhat", blocks.estimate[:, None], "axes", bob_axes),
    ):
        lengths = dict(zip(AXES, h.shape, strict=True))
        kept = [a for a in axes if not squeezed or a == "rows" or lengths[a] > 1]
        moved = np.moveaxis(h, [AXES.index(a) for a in kept], range(len(kept)))
        stored[name], layout[key] = moved.reshape(moved.shape[: len(kept)]), ", ".join(kept)
    path = save(kind, **stored)
    assert not assert_read(
        path, link, arrays, h_bob="H", h_eve="G", h_estimate="Hhat", **layout
    ).cautions


@pytest.mark.parametrize("kind", ["npz", "mat 7"])
@pytest.mark.parametrize(
    "sizes", [(9, 1, 1, 1, 1), (9, 1, 1, 2, 4), (9, 2, 5, 3, 4), (9, 1, 1, 4, 4)]
)
def test_the_advice_leads_to_the_right_reading_when_draws_come_last(save, kind, sizes):
    link, arrays = case(*sizes)
    path, layout = save(kind, **{n: np.moveaxis(h, 0, -1) for n, h in arrays.items()}), {}
    for _ in range(2):
        try:
            read(path, link, **layout)
        except InputError as error:
            layout |= advised(str(error))
    assert_read(path, link, arrays, **layout)


@every_kind
def test_a_number_picks_one_entry_so_that_one_array_can_hold_everyone(save, kind):
    h = draw(9, 3, 2, 1, 4, 1, 5)  # as Sionna's OFDM channels are
    h[:, 1] = np.nan
    layout = {"axes": "rows, 0, 1, tx_ant, subcarriers", "h_bob": "h", "h_eve": "h"}
    layout["eve_axes"] = "rows, 2, rx_ant, 0, tx_ant, 0, subcarriers"
    path, link = save(kind, h=h), make_link(num_eve_ant=2)
    wanted = {"h_bob": h[:, 0, 1:, 0, :, 0], "h_eve": h[:, 2, :, 0, :, 0]}
    reading = assert_read(
        path, link, {n: np.moveaxis(x, 3, 1) for n, x in wanted.items()}, **layout
    )
    assert "h_bob = 'h' [9, 3, 2, 1, 4, 1, 5] as 9 rows x entry 0 only x entry 1" in reading.summary
    for axes in ("rows, 3, 1, tx_ant, subcarriers", "rows, tx_ant", "rows, 0, rx_ant, tx_ant, 0"):
        assert f'does not fit the axes "{axes}"' in refusal(path, link, **layout | {"axes": axes})


def test_matlab_objects_beside_the_arrays_are_passed_over(save):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    # A string, table or datetime has class 17, three names and no dimensions.
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    opaque = element(14, element(6, struct.pack("<II", 17, 0)) + names + element(14, b""))
    link, arrays = case(9, 1, 1, 1, 4)
    path = save("mat 7", **arrays)
    whole = path.read_bytes()
    path.write_bytes(whole[:128] + opaque + opaque + whole[128:] + opaque)
    assert_read(path, link, arrays)
    message = refusal(path, h_bob="note")  # SciPy knows its name from 1.18 on
    assert "it has 'h_bob', 'h_eve', 'h_estimate'." in message or "MATLAB" in message


@every_kind
def test_bad_values_and_names_are_explained(save, kind):
    good, holed = draw(9, 4), draw(9, 4)
    holed[5, 1], holed[7, 0] = complex(0, np.nan), np.inf
    message = refusal(save(kind, h_bob=good, h_eve=good, h_estimate=holed))
    assert "h_estimate [9, 4] must be finite" in message
    assert "in 2 rows, the first at index 5" in message
    for real in (good.real, good.real + 0j, np.stack([good.real, good.imag], -1)):
        message = refusal(save(kind, h_bob=good, h_eve=real))
        assert "h_eve" in message
        assert "needs its phase" in message
    path = save(kind, H_eve=good, h_bob=good, h_est=good)
    assert "no array 'h_eve'; it has 'H_eve', 'h_bob', 'h_est'. Say which" in refusal(path)
    assert "no array 'est'" in refusal(path, h_eve="H_eve", h_estimate="est")
    blocks, _, (doubt,), _ = read(path, h_eve="H_eve")
    assert blocks.estimate is None
    assert read(path, h_eve="H_eve", **advised(doubt)).blocks.estimate.shape == (9, 1, 1, 4)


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
    assert len(read(save(h_bob=good, h_eve=good, notes=objects)).blocks.bob) == 9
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
    assert len(read(path).blocks.bob) == 1000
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
    code = "import sys, finsec_sionna.channels.named.files\n"
    code += "print({'keras', 'sionna'} & {*sys.modules})"
    assert python(code, timeout=100).strip() == "set()"


@pytest.mark.parametrize("kind", ["mat 5", "mat 7"])
def test_no_flipped_bit_in_an_older_mat_file_ends_the_process(save, kind):
    link, arrays = case(3, 1, 1, 1, 2)
    path = save(kind, h_bob=arrays["h_bob"], h_eve=arrays["h_eve"])
    whole, refused = path.read_bytes(), 0
    for place, bit in itertools.product(range(120, 260), range(8)):
        path.write_bytes(with_a_flipped_bit(whole, place, bit))
        try:
            read(path, link)
        except InputError:
            refused += 1
    assert refused > 300


def test_matlab_may_store_whole_numbers_in_a_small_type_and_in_either_byte_order(tmp_path):
    def element(kind, data):
        return struct.pack(">II", kind, len(data)) + data + bytes(-len(data) % 8)

    def variable(name):
        flags, shape = (
            element(6, struct.pack(">II", 0x806, 0)),
            element(5, struct.pack(">ii", 2, 1)),
        )
        real, imag = struct.pack(">HH2Bxx", 2, 2, 7, 200), element(3, struct.pack(">2h", -300, 1))
        return element(14, flags + shape + element(1, name) + real + imag)

    path = tmp_path / "a.mat"
    path.write_bytes(b"MATLAB 5.0".ljust(124) + b"\1\0MI" + variable(b"h_bob") + variable(b"h_eve"))
    found = read(path, make_link(num_tx_ant=1)).blocks.bob
    assert (
        found.ravel().tolist() == io.loadmat(path)["h_bob"].ravel().tolist() == [7 - 300j, 200 + 1j]
    )


@pytest.mark.parametrize("way", ["storage", "link", "soft link", "virtual"])
def test_a_mat_file_that_points_into_another_is_refused(save, tmp_path, way):
    other, values = tmp_path / "other.h5", draw(4, 9)
    with h5py.File(other, "w") as root:
        root["h"] = values
    path = save("mat 7.3", h_eve=draw(9, 4))
    with h5py.File(path, "r+") as root:
        root["#refs#/away"] = h5py.ExternalLink(str(other), "h")
        if way == "storage":
            root.create_dataset("h_bob", (4, 9), "c16", external=[(str(other), 0, values.nbytes)])
        elif way == "virtual":
            layout = h5py.VirtualLayout((4, 9), "c16")
            layout[:] = h5py.VirtualSource(str(other), "h", (4, 9))
            root.create_virtual_dataset("h_bob", layout)
        else:
            direct = h5py.ExternalLink(str(other), "h")
            root["h_bob"] = direct if way == "link" else h5py.SoftLink("/#refs#/away")
    assert "a link or data in another file" in refusal(path)


@every_kind
def test_an_axis_of_length_one_may_be_missing_from_the_array_or_from_the_names(save, kind):
    h = draw(9, 4, 4)  # rows, antennas and subcarriers
    traced, wanted = h[:, None, None, :, None], h.swapaxes(1, 2)[:, :, None]
    for stored, axes in itertools.product(
        [h, traced], ["rows, tx_ant, subcarriers", "rows, rx_ant, tx_ant, subcarriers"]
    ):
        path = save(kind, h_bob=stored, h_eve=stored)
        np.testing.assert_array_equal(read(path, axes=axes).blocks.bob, wanted)
    assert "could be read two ways" in refusal(path, axes="rows, 0, tx_ant, subcarriers")
    path = save(kind, h_bob=h[:, :1], h_eve=h[:, :1])
    assert "does not fit" in refusal(path, axes="rows, tx_ant, subcarriers")


def test_a_damaged_size_of_the_complex_type_is_refused_before_hdf5_trusts_it(save):
    path = save("mat 7.3", h_bob=draw(9, 4), h_eve=draw(9, 4))
    whole = path.read_bytes()
    path.write_bytes(with_a_flipped_bit(whole, whole.index(b"real\0") - 3))
    assert "is damaged" in refusal(path)

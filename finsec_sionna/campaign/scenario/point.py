"""A point: one combination of a scenario's values, and one row of its results."""

from dataclasses import dataclass, field

from ...calibration import budget
from ...channels.named.catalog import ChannelSpec
from ...coding.menu import Family, measurement_trials, menu
from ...common.checks import InputError
from ...common.seeds import derive_seed, digest
from ...downlink.sizes import Sizes
from ...link import WiretapLink, check_spread, link_identity, with_users
from ...zones.zone import NO_ESTIMATE_IN_A_ZONE, check_link_for_zone

MEMORY_BYTES = 2**28  # for the tensors of one batch
AT_THE_WORST_PLACE = ", at the worst place found"  # in the promise of a point with a zone


@dataclass(frozen=True)
class FileFacts:
    """What a result depends on of a channel file. `num_rows` counts distinct ones.

    `independent_rows` is about how many are independent, if their order shows that not all are.
    """

    sha256: str
    num_rows: int
    num_subcarriers: int
    independent_rows: int | None = None
    num_places: int | None = None  # of Eve's map, if the file has one
    has_eve_estimate: bool = False


@dataclass(frozen=True)
class Point:
    """One combination of a scenario's values. A field that does not apply is `None`.

    With a `relative_precision`, `num_blocks` is only a cap.
    """

    link: WiretapLink
    scheme: str
    code: str
    num_blocks: int
    relative_precision: float | None
    seed: int
    design: str = "rayleigh"
    calibration_blocks: int | None = None
    confidence: float | None = None
    sampling: str = "plain"
    num_iter: int | None = None
    decode_eve: bool | None = None
    channel: ChannelSpec = field(default_factory=ChannelSpec)
    file: FileFacts | None = None
    beamformer: str = "matched"
    decoder: str | None = None
    constellation: str | None = None
    num_users: int | None = None

    @property
    def downlink(self) -> Sizes | None:
        """The sizes of a downlink to several users, if the point is one."""
        if self.num_users is None:
            return None
        other_users = self.channel.other_users or "curious"
        return Sizes(self.link, self.num_users, other_users, self.num_subcarriers)

    @property
    def drawn_link(self) -> WiretapLink:
        """The link whose channels are drawn, with a downlink's users in Bob's place."""
        return with_users(self.link, self.num_users) if self.num_users else self.link

    @property
    def family(self) -> Family | None:
        """The family of a real code; `None` for the ideal code."""
        if self.constellation is None:
            return None
        return Family(self.code, self.num_iter, self.decoder or "sionna", self.constellation)

    @property
    def num_subcarriers(self) -> int:
        return self.file.num_subcarriers if self.file else self.channel.num_subcarriers or 1

    @property
    def num_elements(self) -> int:
        """The channel matrices that each receiver has in a block."""
        return self.num_subcarriers * (self.channel.num_ofdm_symbols or 1)

    @property
    def uses_per_second(self) -> float | None:
        """On a resource grid, the channel uses that carry data, with blocks sent back to back."""
        symbols = self.channel.num_ofdm_symbols
        return self.link.blocklength / (symbols * self.channel.timing.step) if symbols else None

    @property
    def most_calibration_blocks(self) -> int:
        """The draws that fit in memory."""
        if self.downlink:
            return self.downlink.most_blocks(self.code != "ideal")
        summarized = None if self.channel.num_ofdm_symbols else self.num_subcarriers
        searched = self.num_subcarriers if self.has_zone else None
        return budget.most_blocks(
            self.link, summarized, self.code != "ideal", searched, self.has_eve_estimate
        )

    @property
    def independent_rows(self) -> int | None:
        return self.file.independent_rows if self.file else None

    @property
    def has_zone(self) -> bool:
        """Whether Eve picks her place."""
        return self.channel.eve_guard_deg is not None or bool(self.file and self.file.num_places)

    @property
    def has_eve_estimate(self) -> bool:
        """Whether Alice has an estimate of Eve's channel."""
        is_in_file = bool(self.file and self.file.has_eve_estimate)
        return is_in_file or self.channel.eve_csi_error is not None

    @property
    def most_blocks(self) -> int:
        """`num_blocks`, or the rows of a file that calibration has left, if those are fewer."""
        if self.file is None:
            return self.num_blocks
        return min(self.num_blocks, self.file.num_rows - (self.calibration_blocks or 0))

    @property
    def batch_size(self) -> int:
        """Blocks in a batch. A fixed memory budget, not the machine's, keeps results the same."""
        is_slow = self.channel.is_3gpp or self.has_zone
        most = 2000 if is_slow else 100_000 if self.code == "ideal" else 2048
        return min(MEMORY_BYTES // self._bytes_per_block, most)

    @property
    def is_off_its_channel(self) -> bool:
        """Whether the design is for Rayleigh fading and the channel is another."""
        return self.design == "rayleigh" and not self.channel.is_rayleigh

    @property
    def promise(self) -> str:
        """What the design says of the limits on this point's channel."""
        if self.confidence is not None:
            scope = ", for these rows only" if self.independent_rows else ""
            place = AT_THE_WORST_PLACE * self.has_zone
            return f"mean at {100 * self.confidence:.10g}% confidence{place}{scope}"
        exact = self.link.leakage_model in ("exact", "proven")
        return "every block" if exact and self.channel.is_rayleigh else "none"

    def seed_for(self, purpose: int | str) -> int:
        """The seed of the batch with this number, or of "calibration".

        It depends on this point alone, so that a longer sweep leaves old rows as they were, and not
        on how a file happens to be laid out.
        """
        return derive_seed([*self._identity(self.channel.without_layout()), purpose])

    def _identity(self, channel: ChannelSpec) -> list[object]:
        """A field that format 1 lacks counts only where it is set, so its seeds stay the same."""
        link = link_identity(self.link)
        if self.link.num_eves == 1:
            del link["num_eves"]
        identity: list[object] = [link, self.scheme, self.code, self.seed]
        identity += [self.num_users] * bool(self.num_users)
        if not channel.is_rayleigh:
            identity.append(channel.identity | {"path": None})  # a file's name is no matter
        return identity

    @property
    def design_name(self) -> str:
        """A name that is the same for all points that have the same design."""
        made_from: list[object] = [link_identity(self.link), self.scheme, self.code, self.num_iter]
        if self.design == "calibrated" or self.channel.is_3gpp:
            made_from.append(self.channel.identity)
        if self.design == "calibrated":
            made_from.append([self.calibration_blocks, self.confidence, self.seed])
        later = self.beamformer, self.decoder, self.constellation, self.num_users
        made_from += [x for x in later if x not in ("matched", "sionna", "qam", None)]
        return digest(made_from)[:20]

    @property
    def batches_name(self) -> str:
        """A name that all points with the same batches share, however many each needs."""
        made_from = [self._identity(self.channel), self.design_name, self.sampling, self.decode_eve]
        if self.file:  # which neither the seeds nor a design for Rayleigh fading depend on
            made_from.append(self.channel.path)
        return digest(made_from)[:20]

    def batch_rows(self, number: int) -> range:
        """The blocks that batch `number` holds."""
        first = number * self.batch_size
        return range(first, min(first + self.batch_size, self.most_blocks))

    def check(self) -> None:
        """Raise if the fields do not go together."""
        link, coded = self.link, self.code != "ideal"
        if self.file and link.blocklength % self.num_subcarriers:
            raise InputError(
                f"{self.channel.path} is read as {self.file.num_rows} distinct rows of "
                f"{self.num_subcarriers} subcarriers. If that is wrong, set axes in [channel]; if "
                f"it is right, blocklength = {link.blocklength} must be a multiple of them"
            )
        self._check_users()
        if self.channel.num_ofdm_symbols:
            self._check_grid()
        if self.has_zone:
            check_link_for_zone(link)
            if self.has_eve_estimate:
                raise InputError(NO_ESTIMATE_IN_A_ZONE)
        if self.file and self.file.has_eve_estimate and self.channel.eve_csi_error is not None:
            raise InputError(
                f"eve_csi_error must be left out, since {self.channel.path} has h_eve_estimate, "
                f"got {self.channel.eve_csi_error:g}"
            )
        check_spread(link.blocklength, self.num_subcarriers)
        if family := self.family:
            menu(family, link)
            measurement_trials(link, None, family.decoder)
        if not self.batch_size:
            raise InputError(
                f"one block must fit in {MEMORY_BYTES >> 20} MB, but needs "
                f"{self._bytes_per_block >> 20} MB with num_subcarriers = {self.num_subcarriers}, "
                f"num_tx_ant = {link.num_tx_ant}, num_eve_ant = {link.num_eve_ant} and "
                f"num_eves = {link.num_eves}"
            )
        if self.design == "rayleigh" and self.beamformer != "matched":
            raise InputError(
                f"beamformer = {self.beamformer!r} needs design = 'calibrated', got 'rayleigh'"
            )
        if self.design == "rayleigh" and link.num_streams > 1:
            raise InputError(
                f"num_streams = {link.num_streams} needs design = 'calibrated', got 'rayleigh'"
            )
        is_plain = not coded and self.design == "rayleigh" and self.channel.is_rayleigh
        if self.sampling == "importance" and not is_plain:
            channel = ", ".join(f"{k} = {v!r}" for k, v in vars(self.channel).items() if v)
            raise InputError(
                "sampling = 'importance' needs design = 'rayleigh', one stream, code = 'ideal' and "
                f"independent Rayleigh fading without csi_error, got design = {self.design!r}, "
                f"code = {self.code!r} and {channel}"
            )
        if self.calibration_blocks and self.confidence:
            budget.check_model(link, coded)
            count, most = self.calibration_blocks, self.most_calibration_blocks
            sizes = self.downlink
            confidence = sizes.users_confidence(self.confidence) if sizes else self.confidence
            budget.check_blocks("calibration_blocks", count, link, confidence, most)
        if self.file and self.most_blocks < 1:
            raise InputError(
                f"{self.channel.path} has {self.file.num_rows} distinct rows, but needs more than "
                f"{self.calibration_blocks}: that many to calibrate (calibration_blocks) for "
                f"max_leakage = {link.max_leakage:g} and max_error = {link.max_error:g}, and "
                "others to simulate. If the rows are on another axis, set axes in [channel]"
            )

    def _check_users(self) -> None:
        if self.num_users is None:
            if self.channel.other_users:
                raise InputError("other_users is for a downlink, which needs num_users in [link]")
            return
        with_users(self.link, self.num_users)  # which refuses several antennas at a user
        for what, is_given in {
            "a resource grid (num_ofdm_symbols)": self.channel.num_ofdm_symbols,
            "a zone (eve_guard_deg or h_eve_places)": self.has_zone,
            "an estimate of the outside Eve (eve_csi_error)": self.has_eve_estimate,
            "design = 'rayleigh'": self.design == "rayleigh",
            "beamformer = 'steered'": self.beamformer == "steered",
        }.items():
            if is_given:
                raise InputError(f"a downlink (num_users) does not work with {what}")

    def _check_grid(self) -> None:
        link, count = self.link, self.channel.num_data_symbols
        if link.blocklength != count:
            raise InputError(
                f"blocklength must be left out or be the grid's data symbols, num_subcarriers × "
                f"(num_ofdm_symbols − num_pilot_symbols) = {count}, got {link.blocklength}"
            )
        if self.num_subcarriers % link.num_streams:
            raise InputError(
                f"on a grid the streams' pilots take turns, so num_subcarriers must be a multiple "
                f"of num_streams = {link.num_streams}, got {self.num_subcarriers}"
            )

    @property
    def _bytes_per_block(self) -> int:
        m, me, eves = self.link.num_tx_ant, self.link.num_eve_ant, self.link.num_eves
        nb = self.drawn_link.num_bob_ant
        bob = m if nb == 1 else 2 * nb * (m + nb)  # whose beams take a decomposition
        eves *= 1 + 2 * self.has_eve_estimate  # for the estimate, and the noise that is aimed at it
        splits = 16 * self.link.num_streams * self.has_eve_estimate  # at which it is looked at
        places = 4096 * me * me + m * m if self.has_zone else 0  # that a policy looks at together
        if self.num_users:  # whose choice of users is tried out, and whose symbols all go at once
            symbols = self.link.blocklength * (self.code != "ideal") // self.num_elements
            bob = 2 * (m + nb) ** 2 + min(nb * nb * m, 4096) + symbols * (m + nb)
        return self.num_elements * (64 * (bob + eves * me * (m + me + splits)) + 4 * places) + 512

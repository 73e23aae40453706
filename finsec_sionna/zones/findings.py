"""What the searches for Eve's worst place have found, in figures and in words."""

from typing import NamedTuple

from ..common.records import stored_as

# A map is too coarse for an area if all its places beat a random half of them by `_COARSE_DB`.
MUCH_DB, _COARSE_DB = 1.5, 0.5  # gaps, for a search and for a map
_WIDE_MARGIN_DB = 0.5
_FEW_PLACES = 10_000  # to find the size of an envelope with


@stored_as("Findings")
class Findings(NamedTuple):
    """The outcome of a calibration's searches.

    Attributes:
        gap_db: The gain in Eve's SINR that only the worst blocks exceed: a share δ, or 1%. It is
            the last search's gain over the guarded places; on a map, that of all places over half.
        margin_db: What Eve was granted beyond the places that were found.
        is_an_envelope: Whether the design holds against the zone's envelope.
    """

    num_places: int
    worst_place: tuple[float, ...]
    gap_db: float
    is_a_map: bool = False
    margin_db: float = 0.0
    is_an_envelope: bool = False

    @property
    def cautions(self) -> list[str]:
        """Why worse places may hide, if they may."""
        if self.is_a_map:
            return [
                f"the map is too coarse to stand for an area: the half of it that was held back "
                f"beat the rest by up to {self.gap_db:.1f} dB, and places between those may leak "
                "far more"
            ] * (self.gap_db > _COARSE_DB)
        if self.is_an_envelope:
            return [
                f"the envelope of the zone rests on only {self.num_places} places, so worse places "
                "may lie outside it; give EveZone a larger num_places"
            ] * (self.num_places < _FEW_PLACES)
        return [
            f"the search of the zone is too weak to be trusted: a thorough one beat it by "
            f"{self.margin_db:.1f} dB, and it beat the guarded places by {self.gap_db:.1f} dB. The "
            "design allows for both, but worse places may hide; give EveZone a larger num_places"
        ] * (self.margin_db > _WIDE_MARGIN_DB or self.gap_db > MUCH_DB)

    def in_words(self) -> list[str]:
        """Lines for a design's summary."""
        place = ", ".join(f"{x:.6g}" for x in self.worst_place)
        if self.is_a_map:
            return [
                f"The limit is for the {self.num_places} places of the map only; the worst is "
                f"number {place}."
            ]
        no_proof = f"a search is no proof. On average the worst place is ({place})."
        if self.is_an_envelope:
            return [
                "The zone has too many peaks to search for each block, so the limit holds for its "
                "envelope, in the given model.",
                f"The envelope holds every one of the {self.num_places} places that were searched;",
                no_proof,
            ]
        return [
            f"The limit holds at the worst place that a search of {self.num_places} places "
            "found, in the given model;",
            no_proof,
            f"The second search beat the first by at most {self.gap_db:.2f} dB, but for the worst "
            f"few blocks. Eve is granted {self.margin_db:.2f} dB more.",
        ]

"""What the searches for Eve's worst place have found, in figures and in words."""

from typing import NamedTuple

from ..common.records import stored_as

_MUCH_DB, _COARSE_DB = 1.5, 0.5  # for a search, and for a map


@stored_as("Findings")
class Findings(NamedTuple):
    """`gap_db` is the gain in Eve's SINR that only the worst blocks exceed: a share δ, or 1%.

    It is that of the last search over the guarded places; on a map, that of all places over half.
    """

    num_places: int
    worst_place: tuple[float, ...]
    gap_db: float
    is_a_map: bool = False

    @property
    def advice(self) -> str | None:
        if self.gap_db <= (_COARSE_DB if self.is_a_map else _MUCH_DB):
            return None
        if not self.is_a_map:
            return "That is much, so worse places may hide: give EveZone a larger num_places."
        return (
            f"The map is too coarse to stand for an area: the half of it that was held back beat "
            f"the rest by up to {self.gap_db:.1f} dB, and places between those may leak far more."
        )

    def in_words(self) -> list[str]:
        """Lines for a design's summary."""
        place = ", ".join(f"{x:.6g}" for x in self.worst_place)
        if self.is_a_map:
            lines = [
                f"The limit is for the {self.num_places} places of the map only; the worst is "
                f"number {place}."
            ]
        else:
            lines = [
                f"The limit holds at the worst place that a search of {self.num_places} places "
                "found, in the given model;",
                f"a search is no proof. On average the worst place is ({place}).",
                f"The second search beat the first by at most {self.gap_db:.2f} dB, "
                "but for the worst few blocks.",
            ]
        return [*lines, self.advice] if self.advice else lines

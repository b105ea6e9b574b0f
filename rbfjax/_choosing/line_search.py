"""The least of a costly function of one whole number."""

import math
from collections.abc import Callable, Iterable

# How far a trial breaks the limits on conditioning (0 if it keeps them), and then its score.
Merit = tuple[float, float]


def line_search(
    merit: Callable[[int], Merit], starts: Iterable[int], low: int, high: int, negligible: float
) -> int:
    """Walk downhill from the best of `starts`, then close in until the gain is negligible.

    Whole numbers make it repeatable.
    """
    seen = {place: merit(place) for place in starts}
    while True:
        places = sorted(seen)
        best = min(seen, key=seen.__getitem__)
        at = places.index(best)
        if 0 < at < len(places) - 1:
            place = _between({place: seen[place] for place in places[at - 1 : at + 2]}, negligible)
        else:
            inner = places[1 if at == 0 else -2]
            place = (
                best
                if _are_level(seen[best], seen[inner], negligible)
                else best + 2 * (best - inner)
            )
            if best in (low, high) and place != best and abs(best - inner) > 1:
                place = (best + inner) // 2
        place = min(max(place, low), high)
        if place in seen:
            return best
        seen[place] = merit(place)


def _are_level(best: Merit, other: Merit, negligible: float) -> bool:
    return best[0] == other[0] == 0 and other[1] - best[1] < negligible


def _between(bracket: dict[int, Merit], negligible: float) -> int:
    """Where to look next around the middle of three places, or that place if it will do."""
    (left, on_left), (middle, least), (right, on_right) = bracket.items()
    if _are_level(least, on_left, negligible) and _are_level(least, on_right, negligible):
        return middle
    before, after = middle - left, right - middle
    halfway = middle - before // 2 if before > after else middle + after // 2
    if on_left[0] or on_right[0] or not math.isfinite(on_left[1] + on_right[1]):
        return halfway
    fall, rise = (on_left[1] - least[1]) / before, (on_right[1] - least[1]) / after
    bend = (fall + rise) / (before + after)
    shift = (fall - bend * before) / (2 * bend)
    if bend * shift**2 > negligible and round(shift):
        return middle + round(shift)
    # A parabola through places more than an octave or two apart may have missed the bottom.
    return halfway if max(before, after) > 8 else middle

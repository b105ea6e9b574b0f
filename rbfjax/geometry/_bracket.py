"""Closing in on a root that lies between two points, for many at once, in NumPy or in JAX.

This is Chandrupatla's method: inverse quadratic interpolation where that is safe, and otherwise
bisection.
"""

from typing import NamedTuple

from rbfjax._core.arrays.library import EitherArray, library_for


class Sample(NamedTuple):
    place: EitherArray
    value: EitherArray


def choose(flags: EitherArray, first: Sample, second: Sample) -> Sample:
    where = library_for(flags).where
    return Sample(where(flags, first.place, second.place), where(flags, first.value, second.value))


class Bracket(NamedTuple):
    newest: Sample
    opposite: Sample  # Beyond the root.
    dropped: Sample  # The end that `newest` replaced. Its place is infinite if there was none.

    @property
    def width(self) -> EitherArray:
        return abs(self.opposite.place - self.newest.place)

    def probe(self, margin: EitherArray) -> EitherArray:
        """Where to look next. Keeping `margin` from the ends makes the bracket close from both."""
        numpy = library_for(self.newest.place)
        (a, fa), (b, fb), (c, fc) = self
        along, rise = (a - b) / (c - b), (fa - fb) / (fc - fb)
        is_safe = (rise**2 < along) & ((1 - rise) ** 2 < 1 - along)
        curved = fa / (fb - fa) * (fc / (fb - fc))
        curved += (c - a) / (b - a) * (fa / (fc - fa)) * (fb / (fc - fb))
        share = numpy.where(numpy.isinf(c), fa / (fa - fb), numpy.where(is_safe, curved, 0.5))
        least = numpy.minimum(margin / self.width, 0.5)
        share = numpy.where(numpy.isnan(share), 0.5, share)
        return a + (b - a) * numpy.clip(share, least, 1 - least)

    def narrowed(self, sample: Sample, is_beside_newest: EitherArray) -> "Bracket":
        """With a sample from within, which is on the same side of the root as one of the ends."""
        return Bracket(
            sample,
            choose(is_beside_newest, self.opposite, self.newest),
            choose(is_beside_newest, self.newest, self.opposite),
        )

    def root(self) -> EitherArray:
        """Where the straight line between the ends is zero."""
        numpy = library_for(self.newest.place)
        (a, fa), (b, fb), _ = self
        return a + (b - a) * numpy.nan_to_num(fa / (fa - fb), nan=0.5)

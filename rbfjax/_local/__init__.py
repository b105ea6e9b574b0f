"""The local fit: small dense fits in overlapping patches, blended smoothly, at several sizes."""

from rbfjax._local.fit import fit_local, why_not_local
from rbfjax._local.model import Local

__all__ = ["Local", "fit_local", "why_not_local"]

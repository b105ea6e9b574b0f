"""The local model: small dense fits in overlapping patches, blended at several sizes."""

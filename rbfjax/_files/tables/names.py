"""What the usual column names mean."""

import re

_UNITS = r"m|km|cm|mm|ft|feet|met(?:er|re)s?|deg|degrees?|dd|°|ppm|units?|%|s"
_MEANINGS = {
    "longitude": r"(?:decimal)?(?:lon|long|lng|longitude)",
    "latitude": r"(?:decimal)?(?:lat|latitude)",
    "x": r"(?:point|utm|coord)?(?:x|e|east|eastings?)(?:coord|coordinate|utm)?",
    "y": r"(?:point|utm|coord)?(?:y|n|north|northings?)(?:coord|coordinate|utm)?",
    "z": r"(?:point|coord)?z(?:coord|coordinate)?",
    "height": r"h|ele|elev|elevation|height|alt|altitude|depth|bathymetry|topography|rl",
    "value": r"values?|val|f",
    "label": r"|unnamed\d*|(?:f|object|point|station|site)?id|index|row|no|nr|number|point|pt"
    r"|station|site|name|code|class|classification|intensity",
}


def meaning(name: str) -> str | None:
    """A key of `_MEANINGS` for a usual name, whatever its letter case, spacing and unit."""
    bare = re.sub(rf"[(\[].*|[\s_./](?:{_UNITS})$", "", name.strip().lower())
    bare = re.sub(r"[\W_]", "", bare)
    return next((key for key, names in _MEANINGS.items() if re.fullmatch(names, bare)), None)


def is_unit(cell: str) -> bool:
    return bool(re.fullmatch(rf"[(\[].*[)\]]|{_UNITS}|°\s?[a-z]", cell.lower()))

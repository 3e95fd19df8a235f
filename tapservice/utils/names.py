"""Makes names unique."""


def unique_name(stem: str, taken: set[str]) -> str:
    """Return `stem`, numbered if need be so that its lower case is not among `taken`."""
    name, number = stem, 1
    while name.lower() in taken:
        number += 1
        name = f"{stem}_{number}"
    return name

"""Which release is installed."""


def installed_version() -> str | None:
    """Of the full package or else of the runtime alone; None if the code runs without an install."""
    # Imported late, as it would add a tenth to every command's start.
    from importlib import metadata

    for distribution in ("normocc", "normocc-runtime"):
        try:
            return metadata.version(distribution)
        except metadata.PackageNotFoundError:
            continue
    return None

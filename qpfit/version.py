"""What tells one qpfit from another."""

from functools import cache

__version__ = "0.4.0"


@cache
def code_version() -> str:
    """The version, and a digest of the source, which also tells apart the commits between two releases."""
    import hashlib
    from pathlib import Path

    root, digest = Path(__file__).parent, hashlib.sha256()
    for name in sorted(path.relative_to(root).as_posix() for path in root.rglob("[!.]*.py")):
        digest.update(name.encode() + (root / name).read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__}+{digest.hexdigest()[:10]}"

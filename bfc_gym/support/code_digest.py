"""A digest of the code behind a cached program or a compiled function."""

import functools
import hashlib
from pathlib import Path


@functools.cache
def source_digest() -> str:
    package = Path(__file__).parents[1]
    files = sorted(
        file for folder in ("cell", "plant", "problem") for file in (package / folder).rglob("*.py")
    )
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()

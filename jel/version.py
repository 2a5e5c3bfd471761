"""The version of jel."""

import functools
import hashlib
import os
from pathlib import Path

VERSION = "0.1.0"
PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep  # how the path of each of its files starts


@functools.cache
def source_digest() -> str:
    """A fingerprint of jel's source, which tells apart two copies with one version number."""
    digest, root = hashlib.sha256(), Path(PACKAGE_FOLDER)
    for path in sorted(root.rglob("*.py"), key=Path.as_posix):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]

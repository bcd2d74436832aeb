"""A checksum after the end of an HDF5 file, where readers ignore it and editors cut it off.

The HDF5 library can loop for ever on a damaged heap, so damage must be found before it parses.
"""

import hashlib
from typing import BinaryIO

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_LABEL = b"mcjax sha256 "
_SIZE = len(_LABEL) + hashlib.sha256().digest_size
_END_ADDRESS_AT = {0: 40, 1: 44, 2: 28, 3: 28}  # by the superblock's version
_BYTES_AT_ONCE = 2**20


def seal_of(content: bytes | memoryview) -> bytes:
    return _LABEL + hashlib.sha256(content).digest()


def is_broken(file: BinaryIO) -> bool:
    """Whether an HDF5 file has a seal, and no longer matches it."""
    size = file.seek(0, 2) - _SIZE
    file.seek(0)
    header = file.read(64).ljust(64)
    place = _END_ADDRESS_AT.get(header[len(SIGNATURE)], 0)
    if int.from_bytes(header[place : place + 8], "little") != size:
        return False
    digest = hashlib.sha256()
    file.seek(0)
    for start in range(0, size, _BYTES_AT_ONCE):
        digest.update(file.read(min(_BYTES_AT_ONCE, size - start)))
    return file.read() != _LABEL + digest.digest()

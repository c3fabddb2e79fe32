"""Telling a file's format from its first bytes."""

import re

HEAD_SIZE = 64
"""So many bytes always tell."""

_SIGNATURES = {
    "RLB": rb"RLB",
    "PNG": rb"\x89PNG\r\n\x1a\n",
    "JPEG": rb"\xff\xd8",
    "J2K": rb"\xff\x4f\xff\x51",
    "JP2": rb"....jP  \r\n\x87\n",
    "WEBP": rb"RIFF....WEBP",
    "AVIF": rb"....ftyp(....){0,12}avi[fs]",
    "TIFF": rb"II[*+]\0|MM\0[*+]",
    "GIF": rb"GIF8[79]a",
    "BMP": rb"BM....\0\0\0\0",
    "PNM": rb"P[1-6]\s+(#|\d+\s+\d)",
}


def format_of(data: bytes) -> str | None:
    return next((name for name, start in _SIGNATURES.items() if re.match(start, data, re.DOTALL)), None)

"""Files that hold no stations, and can be called by their name."""

import re

from ptrf_pyproj.io.content import Content

_SIGNATURES = {
    rb"LASF": "a point cloud, which only ptrf transform takes",
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II[*+]\0|MM\0[*+]": "an image or a raster",
    rb"\xd0\xcf\x11\xe0": "an old Office file; save it as xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "an archive; unpack it",
    rb"(?s:.{257})ustar": "an archive; unpack it",
    rb"\s*<(?i:!doctype html|html)": "a web page, perhaps from a download that failed",
    rb"version https://git-lfs": "a Git LFS pointer, not the file itself",
    rb".{60}C?RINEX VERS": "a RINEX file, with observations or orbits",
    rb"#[a-d][PV]\d{4} ": "an SP3 file of orbits",
}
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x19\x1c-\x1f]")


def what_it_is(content: Content) -> str | None:
    """What the file is, if that is plainly nothing that can be read."""
    start = content.data[:4096]
    if start.startswith(b"PK\x03\x04"):
        return None if b"xl/" in content.data else "a zip archive; unpack it"
    for signature, name in _SIGNATURES.items():
        if re.match(signature, start):
            return name
    return "a binary file" if len(_CONTROL.findall(start)) > len(start) / 50 + 2 else None

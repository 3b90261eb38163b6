"""A file's format, and which reading options mean something for it."""

from collections.abc import Collection
from pathlib import Path

from ptrf_pyproj.errors import listing, warn
from ptrf_pyproj.io import layers
from ptrf_pyproj.io.content import Content, first_bytes, load
from ptrf_pyproj.io.formats import known


def file_format(path: Path, encoding: str | None = None, mapped: bool = False) -> known.Format:
    """Of a large plain table only the start is read."""
    if layers.is_layer(path):
        return known.LAYER
    head = first_bytes(path, 65_536)
    is_plain = len(head) == 65_536 and b"\0" not in head and not head.startswith(b"\x1f")
    if is_plain and known.format_of(Content(path, head), mapped) is known.TABLE:
        return known.TABLE
    return known.format_of(load(path, encoding), mapped)


def warn_of_unused(source: str, kind: known.Format, options: Collection[str]) -> None:
    """Say which of the reading options that were given mean nothing for this kind of file."""
    if unused := [f"{name}=" for name in sorted(options) if not kind.takes(name)]:
        warn(f"{source} is read without {listing(unused)}, which {kind.name} has no use for.")


def has_use_for(path: Path, option: str) -> bool:
    """Whether a reading option means anything for a file."""
    if option == "layer":
        return layers.is_layer(path) or first_bytes(path, 2) == b"PK"
    if option == "columns":
        return file_format(path, mapped=True).takes(option)
    return all(each.takes(option) for each in known.ALL) or file_format(path).takes(option)

"""Transforming one file into another."""

from ptrf_pyproj.transforming.files import transform_file

__all__ = ["transform_file"]

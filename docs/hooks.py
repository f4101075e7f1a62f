"""MkDocs loads this file, which tells the API reference that the package's `cached_property` makes attributes."""

import griffe

griffe.stdlib_decorators["robustreg.caching.cached_property"] = {"cached", "property"}

"""zlib and gzip: ISA-L's, which are several times faster, or else Python's. The formats agree."""

from typing import Any

gzip: Any
zlib: Any
try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip
    import zlib

__all__ = ["gzip", "zlib"]

"""zlib and gzip: ISA-L's, which are several times faster, or else Python's. The formats agree."""

try:
    from isal import igzip as gzip
    from isal import isal_zlib as zlib
except ImportError:
    import gzip  # type: ignore[no-redef]
    import zlib  # type: ignore[no-redef]

__all__ = ["gzip", "zlib"]

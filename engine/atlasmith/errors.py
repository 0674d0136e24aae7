"""The exceptions that Atlasmith raises on purpose."""

from atlasmith.core.errors import AtlasmithError, Cancelled, InputError

__all__ = ["AtlasmithError", "Cancelled", "InputError"]

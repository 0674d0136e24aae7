"""The exceptions that Atlasmith raises on purpose."""


class AtlasmithError(Exception):
    """Something went wrong that the user can act on; the message is written for them."""


class InputError(AtlasmithError, ValueError):
    """A wrong call or bad input. The message names the file, the cause and the way out."""


class Cancelled(AtlasmithError):
    """The work was stopped on request."""

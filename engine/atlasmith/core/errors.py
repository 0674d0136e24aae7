"""The exceptions that Atlasmith raises on purpose, and the wording that their messages share."""


class AtlasmithError(Exception):
    """Something went wrong that the user can act on; the message is written for them."""


class InputError(AtlasmithError, ValueError):
    """A wrong call or bad input. The message names the file, the cause and the way out."""


class Cancelled(AtlasmithError):
    """The work was stopped on request."""


def some(names: list[str], shown: int = 5) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - shown} more" if len(names) > shown else ""
    return ", ".join(names[:shown]) + more

"""Where the first release's pickles of a Model look for it. Nothing in qpfit imports this module."""

from qpfit.model.model import from_text

__all__ = ["from_text"]

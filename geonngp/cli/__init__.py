"""Private: the command line.

It parses, calls the library and prints; the library is imported only when it is needed.
"""

from geonngp.cli._main import main

__all__ = ["main"]

"""Users' text, such as a file's name, as text that no terminal or table obeys."""

import re

# Control characters, separators of lines, and the marks that reverse the direction of writing.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: str, keep: str = "") -> str:
    """With each control character as its escape, unless it is one to `keep`."""
    return _CONTROL.sub(lambda match: match[0] if match[0] in keep else ascii(match[0])[1:-1], text)

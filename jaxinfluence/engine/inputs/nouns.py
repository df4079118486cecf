"""Words for the units of a data set, from the name of the column that holds them."""

import re
from typing import Any

_IRREGULAR = {"child": "children", "person": "people", "man": "men", "woman": "women"}
_IDENTIFIER = re.compile(r"(?:[_. ](?:[Ii][Dd]|code|name|no)|(?<=[a-z])I[Dd])$")


def noun_for(name: Any) -> str:
    """ "state" for a column named State or state_id, and "group" unless the name is a word."""
    words = re.sub("[_.]", " ", _IDENTIFIER.sub("", name)).lower() if isinstance(name, str) else ""
    return words if re.fullmatch("[a-z]{3,}(?: [a-z]{3,})?", words) else "group"


def plural(noun: str) -> str:
    if noun in _IRREGULAR:
        return _IRREGULAR[noun]
    if re.search("[^aeiou]y$", noun):
        return f"{noun[:-1]}ies"
    if re.search("(?:ss|us|x|ch|sh)$", noun):
        return f"{noun}es"
    return noun if noun.endswith("s") else f"{noun}s"


def counted(size: int, noun: str) -> str:
    return f"{size:,} {noun if size == 1 else plural(noun)}"

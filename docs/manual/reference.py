"""The API reference, as plain Markdown from the docstrings."""

import inspect
import re
from pathlib import Path

import griffe

import jaxinfluence as ji
import jaxinfluence.typing
from docs.manual import DOCS

_NOTICE = "<!-- Written from the docstrings by `python -m docs.manual`. -->"
_TITLES = {"parameters": "Arguments", "other parameters": "Arguments"}


def exports(module=ji, prefix="ji"):
    """Each public module's name, with the module and its functions and classes by name."""
    members = {name: getattr(module, name) for name in module.__all__}
    inner = {name: value for name, value in members.items() if inspect.ismodule(value)}
    found = {prefix: (module, {k: v for k, v in members.items() if k not in inner})}
    for name, value in inner.items():
        found |= exports(value, f"{prefix}.{name}")
    return found


def _signature(name, function):
    parameters = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}"


def _prose(text):
    """Outside code, a docstring's stars and angle brackets are mathematics."""
    parts = re.split(r"(`[^`]*`)", text)
    parts[::2] = [part.replace("*", r"\*").replace("<", "&lt;") for part in parts[::2]]
    return "".join(parts)


def _section(section):
    kind, value = section.kind.value, section.value
    if kind == "text":
        return _prose(value)
    if kind == "examples":
        shown = (f"```pycon\n{t}\n```" if k.value == "examples" else _prose(t) for k, t in value)
        return "\n\n".join(["**Example**", *shown])
    if kind == "admonition":
        return f"**{section.title}.** {_prose(value.description)}"
    if kind == "returns":
        return f"**Returns.** {_prose(value[0].description)}"
    items = [
        f"- `{getattr(item, 'name', None) or item.annotation}`: "
        + _prose(" ".join(item.description.split()))
        for item in value
    ]
    return "\n".join([f"**{_TITLES.get(kind, kind.title())}**", "", *items])


def _docstring(value):
    options = {"returns_multiple_items": False, "returns_named_value": False, "warnings": False}
    sections = griffe.Docstring(inspect.getdoc(value) or "").parse("google", **options)
    return [_section(section) for section in sections]


def _members(kind):
    """A class's documented methods and properties, those that it inherits from us included."""
    ours = [base for base in kind.__mro__[::-1] if base.__module__.startswith("jaxinfluence")]
    for name, member in {k: v for base in ours for k, v in vars(base).items()}.items():
        is_field = name in getattr(kind, "_fields", ())  # Python writes these docstrings itself
        is_property = hasattr(member, "__get__") and not callable(member) and not is_field
        if name[0] != "_" and (is_property or inspect.isfunction(member)) and member.__doc__:
            title = name if is_property else _signature(name, member)
            yield "\n\n".join([f"**`{title}`**", *_docstring(member)]).replace("\n\n", " ", 1)


def _entry(prefix, name, value):
    if inspect.isclass(value):
        return [f"## class {prefix}.{name}", *_docstring(value), *_members(value)]
    call = _signature(f"{prefix}.{name}", value)
    return [f"## {prefix}.{name}", f"```py\n{call}\n```", *_docstring(value)]


def _summary(value):
    return " ".join(inspect.getdoc(value).split("\n\n")[0].split())


def _types():
    """An alias's docstring exists only in the source."""
    path = Path(inspect.getfile(jaxinfluence.typing))
    module = griffe.visit("typing", path, path.read_text("utf-8"))
    rows = [
        f"| `{name}` | {' '.join(member.docstring.value.split())} |"
        for name, member in module.members.items()
        if not member.is_alias and member.docstring
    ]
    table = "\n".join(["| name | what it is |", "| --- | --- |", *rows])
    return ["## jaxinfluence.typing", module.docstring.value, table]


def pages():
    """The text of each page, by its path."""
    index = [_NOTICE, "# API reference", inspect.getdoc(ji).partition("\n\n")[2]]
    written = {}
    for prefix, (module, members) in exports().items():
        file = f"reference/{[*prefix.split('.'), 'ji'][1]}.md"
        parts = written.setdefault(DOCS / file, [_NOTICE, f"# {prefix}"])
        parts += [f"## {prefix}"] * (prefix.count(".") > 1) + _docstring(module)
        rows = ["| name | what it is |", "| --- | --- |"]
        for name, value in sorted(members.items(), key=lambda pair: inspect.isclass(pair[1])):
            parts += (entry := _entry(prefix, name, value))
            anchor = entry[0].removeprefix("## ").replace(".", "").replace(" ", "-").lower()
            summary = _prose(_summary(value)).replace("|", r"\|")
            rows.append(f"| [`{name}`]({file}#{anchor}) | {summary} |")
        index += [f"## {prefix}", "\n".join(rows)] if members else []
    written[DOCS / "api.md"] = [*index, *_types()]
    return {path: "\n\n".join(parts) + "\n" for path, parts in written.items()}

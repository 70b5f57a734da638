"""HTML built from elements, so that a user's text can only ever be text."""

from base64 import b64encode
from collections.abc import Container, Iterable
from html import escape


class Html(str):
    """Finished markup. Any other content of an element is escaped."""


def tag(name: str, /, *children: object, **attributes: str) -> Html:
    """An element. A trailing underscore lets an attribute be called `class`."""
    listed = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    if name in ("img", "input", "meta", "link"):
        return Html(f"<{name}{listed}>")
    content = "".join(each if isinstance(each, Html) else escape(str(each)) for each in children)
    return Html(f"<{name}{listed}>{content}</{name}>")


def image(data: bytes, kind: str, description: str, **attributes: str) -> Html:
    source = f"data:image/{kind};base64,{b64encode(data).decode()}"
    return tag("img", src=source, alt=description, **attributes)


def figure(content: Html, caption: str) -> Html:
    return tag("figure", content, tag("figcaption", caption))


def section(title: str, *children: object) -> Html:
    return tag("section", tag("h2", title), *children, id=title.lower().replace(" ", "-"))


def note(*children: object) -> Html:
    return tag("p", *children, class_="note")


def cards(charts: Iterable[tuple[str, bytes]]) -> Html:
    """SVG charts under their titles."""
    titled = (tag("div", tag("h3", title), image(svg, "svg+xml", title)) for title, svg in charts)
    return tag("div", *titled, class_="charts")


def sentence(text: str, names: Container[str] = ()) -> str:
    """With a full stop, and a capital unless it starts with a name such as sifrk22 or κ."""
    word = text.partition(" ")[0]
    is_name = word in ("f", "u", "kappa", "strang") or word in names
    capital = word.isascii() and word.isalpha() and not is_name
    return (text[0].upper() + text[1:] if capital else text).rstrip(".") + "."

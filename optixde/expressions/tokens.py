"""Text cut into tokens, with Unicode read as what it looks like, and errors that point."""

import re
import unicodedata
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from optixde.errors import ProblemError

LONGEST_TEXT = 4000

_SUPERSCRIPTS, _SUBSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "ₐₑₒₓₕₖₗₘₙₚₛₜᵢⱼᵣᵤᵥ"
_LOOKALIKES = {"−–—‐‑": "-", "×·⋅∙•∗": "*", "÷∕⁄": "/", "∣": "|", "\u200b\ufeff": " "}
_PLAIN = {ord(each): plain for group, plain in _LOOKALIKES.items() for each in group}
_SPELLINGS = {"**": "^", "==": "=", "≤": "<=", "≥": ">=", "∆": "Δ"}
_LETTER, _WORD = rf"[^\W\d{_SUPERSCRIPTS}½¼¾⅓⅔]", rf"[^\W{_SUPERSCRIPTS}½¼¾⅓⅔]"
_TOKEN = re.compile(
    rf"""(?P<space>\s+)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?(?:j\b)? | [½¼¾⅓⅔])
    | (?P<superscript>[⁺⁻]?[{_SUPERSCRIPTS[:10]}]+)
    | (?P<partial>∂(?:[{_SUBSCRIPTS}]+ | _\{{\w+\}} | _{_WORD}+))
    | (?P<name>{_LETTER}{_WORD}*(?:(?<=_)\{{\w+\}})?)
    | (?P<symbol>\*\*|==|<=|>=|[-+*/^=<>≤≥()\[\],|∇∆∂√])""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Source:
    label: str
    text: str

    def error(self, position: int, message: str) -> ProblemError:
        first = max(0, position - 60)
        excerpt = "".join(c if c.isprintable() else " " for c in self.text[first : position + 40])
        return ProblemError(
            f"{self.label}: {message}\n    {excerpt}\n    {' ' * (position - first)}^"
        )


class Token(NamedTuple):
    kind: str  # number, superscript, partial, name, end, or the symbol itself
    text: str
    start: int
    stop: int


def plain_name(name: str) -> str:
    """One spelling for names that look alike: µ and μ, uₓₓ and u_{xx} and u_xx."""
    name = re.sub(rf"(?<![_{_SUBSCRIPTS}])(?=[{_SUBSCRIPTS}])", "_", name)
    return unicodedata.normalize("NFKC", name).replace("{", "").replace("}", "")


def tokenise(source: Source, known: Collection[str]) -> list[Token]:
    """`known` are the defined names. They decide whether "νu" is one name, or two."""
    if len(source.text) > LONGEST_TEXT:
        raise ProblemError(
            f"{source.label} has {len(source.text)} characters, and the limit is {LONGEST_TEXT}. "
            "Move a part of it into params, as a function."
        )
    text = "".join(map(_plain_character, source.text)).translate(_PLAIN)
    tokens: list[Token] = []
    position = 0
    while position < len(text):
        match = _TOKEN.match(text, position)
        if match is None:
            raise source.error(position, f"{source.text[position]!r} has no meaning here.")
        kind, word = str(match.lastgroup), match.group()
        if kind == "name":
            tokens += _names(word, position, known)
        elif kind == "symbol":
            word = _SPELLINGS.get(word, word)
            tokens.append(Token(word, word, *match.span()))
        elif kind != "space":
            tokens.append(Token(kind, plain_name(word).translate(_PLAIN), *match.span()))
        position = match.end()
    return [*tokens, Token("end", "", len(text), len(text))]


def _plain_character(character: str) -> str:
    """Italic and full-width forms become plain ones, one for one, so that positions hold."""
    is_styled = unicodedata.decomposition(character).startswith(("<font>", "<wide>"))
    plain = unicodedata.normalize("NFKC", character) if is_styled else character
    return plain if len(plain) == 1 else character


def _names(word: str, start: int, known: Collection[str]) -> Iterator[Token]:
    """Split off a leading π, Δ, defined Greek letter or i (as in iψ) from an undefined name."""
    while word:
        name = plain_name(word)
        size = len(word)
        if name not in known and name.rpartition("_")[0] not in known:
            is_letter = name[0] in "πΔ" or (name[0] in known and not name[0].isascii())
            is_letter |= name[0] == "i" and not name[1:2].isascii()
            if is_letter and name[1:2].isalpha():
                size = 1
            elif inner := re.search("(?<=[^_])π", word):
                size = inner.start()
        part = plain_name(word[:size])
        yield Token("Δ" if part == "Δ" and part not in known else "name", part, start, start + size)
        word, start = word[size:], start + size

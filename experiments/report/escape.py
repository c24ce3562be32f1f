"""Keeping text as text in each output format. HTML is escaped by the page template."""

import re
import unicodedata

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]+")
_MARKDOWN = re.compile(r"[\\`*\[\]<>|~$&#]|(?<![^\W_])_|_(?![^\W_])")
_MARKDOWN_BLOCK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=](?:[ =-]|$)))")
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "[": "{[}",
        "]": "{]}",
        "*": "{*}",
        '"': r"\texttt{\char34}",
        "`": r"\textasciigrave{}",
    }
)
_LIGATURE = re.compile(r"([-',])(?=\1)")
_BEYOND_ASCII = re.compile(r"[^\x00-\x7f]")
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (?!OMICRON)([A-Z]+)")
_GREEK_CAPITALS = {"Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"}
_ACCENTED = re.compile(r"[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")


def one_line(text: str) -> str:
    """Replace line breaks and terminal control codes by a space."""
    return _CONTROL.sub(" ", text).strip()


def markdown(text: str) -> str:
    """Text for a Markdown paragraph, heading or table cell."""
    return _MARKDOWN_BLOCK.sub(r"\1\\", _MARKDOWN.sub(r"\\\g<0>", one_line(text)))


def latex(text: str) -> str:
    """Text for a LaTeX caption or table cell."""
    escaped = _LIGATURE.sub(r"\1{}", unicodedata.normalize("NFC", one_line(text)).translate(_LATEX))
    return _BEYOND_ASCII.sub(lambda match: _latex_character(match[0]), escaped)


def _latex_character(character: str) -> str:
    """pdfLaTeX stops at a character that it does not know, so there it gets the code point instead."""
    if character in "ßæÆøØœŒłŁµ°±·":
        return character
    if _ACCENTED.fullmatch(parts := unicodedata.normalize("NFD", character)):
        return f"\\{_ACCENTS[parts[1]]}{{{parts[0]}}}"
    if greek := _GREEK.fullmatch(unicodedata.name(character, "")):
        name = greek[2].replace("LAMDA", "LAMBDA").capitalize()
        if greek[1] == "SMALL" or name in _GREEK_CAPITALS:
            return f"$\\{name.lower() if greek[1] == 'SMALL' else name}$"
    return rf"\ifdefined\Umathcode {character}\else{{[}}U+{ord(character):04X}{{]}}\fi{{}}"


def mathtext(text: str) -> str:
    """Text for a matplotlib title or label, which would otherwise read dollar signs as mathematics."""
    return one_line(text).replace("$", r"\$")


def csv_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return "'" + text if _FORMULA.match(text) else text


def from_csv_cell(text: str) -> str:
    """Undo `csv_cell`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text

"""Any character as LaTeX that compiles, also with pdfLaTeX and no package for fonts."""

import unicodedata

_TEXT = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line's end, [ and * would be read as its options
    "*": "{*}",
    "–": "--",
}
_SYMBOLS = {"≥": "geq", "≤": "leq", "≠": "neq", "≈": "approx", "∞": "infty", "∆": "Delta"}
_SYMBOLS |= {"→": "rightarrow", "←": "leftarrow", "√": "surd", "∑": "sum", "∈": "in", "∼": "sim"}
_GREEK = "ΓΔΘΛΞΠΣΥΦΨΩαβγδεζηθικλμνξπρστυφχψω"
_KNOWN = "—‘’“”…€‰™•"  # as are the Latin letters, but for those that the usual font lacks
_LACKING = "«»ÐðÞþĄąĐđĘęĦħĮįĸĿŀŉŊŋŦŧŲųſ"


def latex_character(character: str) -> str:
    """What pdfLaTeX has no glyph for shows as its code there, and as itself with other engines."""
    name = unicodedata.name(character, "")
    if character in _TEXT or character.isspace() or not character.isprintable():
        return _TEXT.get(character, " ")
    if (character < "\u0180" and character not in _LACKING) or character in _KNOWN:
        return character
    if character in _GREEK:
        letter = name.split()[-1].lower().replace("lamda", "lambda")
        return rf"$\{letter.title() if character.isupper() else letter}$"
    if character in _SYMBOLS or character == "−":
        return "$-$" if character == "−" else rf"$\{_SYMBOLS[character]}$"
    if name.startswith(("SUBSCRIPT", "SUPERSCRIPT")) and character.isdigit():
        return f"${'_' if 'SUB' in name else '^'}{unicodedata.digit(character)}$"
    return rf"\ifdefined\Umathcode{{{character}}}\else{{[U+{ord(character):04X}]}}\fi{{}}"

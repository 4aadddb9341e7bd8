"""The leaderboard as a LaTeX table, in ASCII that every engine compiles."""

import re
import textwrap
import unicodedata

from evaluation.ranking.leaderboard import Leaderboard
from evaluation.report.board_text import cells, first_below_gate
from evaluation.support.text import printable

_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "o",
    "pi",
    "rho",
    "varsigma",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
]
_CAPITAL_GREEK = ["Gamma", "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Upsilon", "Phi", "Psi", "Omega"]
_MATHS = {
    **{chr(code): "o" if name == "o" else "\\" + name for code, name in enumerate(_GREEK, ord("α"))},
    **{letter: "\\" + name for letter, name in zip("ΓΔΘΛΞΠΣΥΦΨΩ", _CAPITAL_GREEK, strict=True)},
    "$": r"\$",  # In text it comes from a font that many installations have only as a bitmap.
    "±": r"\pm",
    "×": r"\times",
    "≤": r"\leq",
    "≥": r"\geq",
    "∞": r"\infty",
    "−": "-",
    "°": r"{}^\circ",
    "²": "{}^2",
}
_REPLACEMENTS = {
    **{character: "\\" + character for character in "#%&_{}"},
    **{character: rf"\ensuremath{{{command}}}" for character, command in _MATHS.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\`{}",
    "–": r"\textendash{}",
    "—": r"\textemdash{}",
    "‘": r"\textquoteleft{}",
    "’": r"\textquoteright{}",
    **{
        letter: rf"\{command}{{}}"
        for letter, command in zip("ßæÆøØłŁ", ["ss", "ae", "AE", "o", "O", "l", "L"], strict=True)
    },
}
# The commands for Unicode's combining accents.
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0327",
        "`'^~=u.\"rHvc",
        strict=True,
    )
)
_COMMENT_WIDTH = 108


def to_latex(text: str) -> str:
    """Escape text for LaTeX. A character that its standard fonts lack becomes its code, as in `[U+6F22]`."""
    escaped = "".join(map(_escaped, unicodedata.normalize("NFC", printable(text))))
    return re.sub(r"([-,'])(?=\1)", r"\1{}", escaped)  # Doubled, these would become ligatures.


def _escaped(character: str) -> str:
    if character == "\N{MICRO SIGN}":
        character = "\N{GREEK SMALL LETTER MU}"
    if character in _REPLACEMENTS:
        return _REPLACEMENTS[character]
    if character.isascii():
        return character
    letter, *accents = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(accents) == 1 and accents[0] in _ACCENTS:
        return rf"\{_ACCENTS[accents[0]]}{{{letter}}}"
    return f"[U+{ord(character):04X}]"


def latex(board: Leaderboard, problems: list[str]) -> str:
    """Return the text of `leaderboard.tex`: a `tabular`, after comments that say what it rests on."""
    comments = [
        board.basis,
        *board.caveats,
        *(f"Warning: {problem}" for problem in problems),
        "The score is the objective over the reference's, with its 95 % interval. Safe is charged and safe.",
    ]
    lines = [r"% It needs \usepackage{booktabs}."]
    for comment in comments:
        in_ascii = printable(comment).encode("ascii", "backslashreplace").decode()
        lines += textwrap.wrap(in_ascii, _COMMENT_WIDTH, initial_indent="% ", subsequent_indent="% ")
    lines += [
        r"\begin{tabular}{@{}rlr@{}lrrl@{}}",
        r"\toprule",
        r"Rank & Controller & \multicolumn{2}{c}{Score} & Safe (\%) & Time (s) & Track \\",
        r"\midrule",
    ]
    rows = [cells(row) for row in board.table.to_dict("records")]
    first_failed = first_below_gate(rows)
    for row in rows:
        if row is first_failed:
            if row is not rows[0]:
                lines.append(r"\midrule")
            lines.append(r"& \multicolumn{6}{l}{\emph{Below the gate}} \\")
        interval = row["score_interval"].removeprefix("±")
        texts = [
            row["rank"],
            to_latex(row["controller"]),
            row["score"],
            rf"${{}}\pm {interval}$" if interval else "",
            row["success"].removesuffix("%"),
            row["time"],
            to_latex(row["track"]),
        ]
        lines.append(" & ".join(texts) + r" \\")
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}", ""])

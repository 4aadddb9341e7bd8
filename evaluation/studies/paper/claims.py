"""A published claim beside our own figure, and how a list of them is shown."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from rich.padding import Padding

from evaluation.report.board_text import plain_console


class Verdict(StrEnum):
    REPRODUCED = "reproduced"
    #: It holds for `deepc`, whose weights and margins are not the paper's.
    RETUNED = "reproduced with our weights"
    #: It holds because the cell was set up so that it would.
    CALIBRATED = "calibrated"
    NOT_REPRODUCED = "not reproduced"

    def provided(self, holds: object) -> "Verdict":
        return self if holds else Verdict.NOT_REPRODUCED


@dataclass(frozen=True)
class Claim:
    subject: str
    published: str
    measured: str
    #: What has to hold for any verdict but "not reproduced".
    rule: str
    verdict: Verdict


def span(values: Iterable[float], form: str) -> str:
    """The least and the greatest, or one number if they print alike. NaN stands for no value."""
    known = [value for value in values if not np.isnan(value)]
    ends = [format(end(known), form) for end in (min, max)] if known else ["none"]
    return " to ".join(dict.fromkeys(ends))


def markdown(sections: Mapping[str, list[Claim]]) -> str:
    lines = []
    for title, claims in sections.items():
        lines += [f"## {title}", "", "| Claim | Published | Here | Rule | Verdict |", "|---|---|---|---|---|"]
        lines += [
            f"| {each.subject} | {each.published} | {each.measured} | {each.rule} | {each.verdict} |"
            for each in claims
        ]
        lines.append("")
    return "\n".join(lines)


def print_claims(sections: Mapping[str, list[Claim]]) -> None:
    console = plain_console()
    for title, claims in sections.items():
        console.print(title, style="bold")
        for claim in claims:
            style = "yellow" if claim.verdict is Verdict.NOT_REPRODUCED else "green"
            console.print(Padding.indent(f"{claim.subject}: {claim.verdict}", 2), style=style)
            console.print(Padding.indent(f"Published: {claim.published}. Here: {claim.measured}.", 6))
        console.print()

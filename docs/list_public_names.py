"""Add the names in reference.md to the list that a test holds them to: `make reference`."""

import re
from pathlib import Path

REFERENCE = Path(__file__).with_name("reference.md")
LIST = REFERENCE.parents[1] / "tests/public_names.txt"


def names_in(reference: str) -> list[str]:
    """Each public name on a line, after the headings that it stands under."""
    names, part, section = [], "", ""
    for line in reference.replace("`", "").splitlines():
        if line.startswith("## "):
            part, section = line[3:], ""
        elif line.startswith("### "):
            section = line[4:]
            names.append(f"{part} / {section}")
        elif line.startswith("CREATE TABLE"):
            section = line.split()[2]
        elif part == "The store" and line.startswith("    "):
            names.append(f"{part} / {section} / {line.split()[0]}")
        elif line.startswith("| ---"):
            names.pop()  # the header
        elif found := re.match(
            rf"(?:\| |(?={re.escape(section)}\())([^ (]+)(\(.*?\)(?= \||$))?", line
        ):
            arguments = re.findall(r"[(,] ?\**(\w+)(?=[=,)])", found[2] or "")
            place = f"{part} / {section}" + f" / {found[1]}" * line.startswith("|")
            names += [place] * line.startswith("|") + [f"{place}({each})" for each in arguments]
    return sorted(set(names))


if __name__ == "__main__":
    kept = set(LIST.read_text("utf-8").splitlines())  # a name is never taken out here
    names = sorted(kept.union(names_in(REFERENCE.read_text("utf-8"))))
    LIST.write_text("".join(f"{name}\n" for name in names), encoding="utf-8")

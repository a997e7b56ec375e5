"""The pages of the manual, and the code and the commands in them."""

import re
import textwrap

from helpers import ROOT

DOCS, WRAPPER = ROOT / "docs", "ci/with-firedrake"
# By their paths from docs/, or from the root for the first two.
PAGES = {name: ROOT / name for name in ("README.rst", "CONTRIBUTING.md")} | {
    str(path.relative_to(DOCS)): path
    for path in sorted([*DOCS.glob("*.md"), *DOCS.glob("case-file/*.md")])
}
# These are followed from top to bottom, as they stand.
TUTORIALS = "tutorial.md", "reconstruction.md"


def page(name):
    return PAGES[name].read_text()


def case_file_pages():
    return [name for name in PAGES if name.startswith("case-file/")]


def blocks(name):
    """The language and the code of each."""
    if name == "README.rst":
        found = re.findall(r"code:: (\w+)\n\n((?:    .*\n|\n)+)", page(name))
    else:
        found = re.findall(r"```(\w+)\n(.*?)```", page(name), re.DOTALL)
    return [(language, textwrap.dedent(code)) for language, code in found]


def code_in(name, wanted):
    return [code for language, code in blocks(name) if language == wanted]


def files_in(name):
    """The case files that a page gives whole, by the name in their first line."""
    named = ((re.match(r"# (\S+\.toml)\n", code), code) for code in code_in(name, "toml"))
    return {match[1]: code for match, code in named if match}


def lines_of(script):
    return [line.split(" #")[0].strip() for line in script.replace("\\\n", "").strip().splitlines()]


def commands():
    """Those in the prose too, but no synopsis and no subcommand's bare name."""
    found = []
    for name in PAGES:
        if name not in TUTORIALS:
            found += [line for script in code_in(name, "sh") for line in lines_of(script)]
        found += re.findall(r"`((?:nsctrl|pytest|pip|ci/with-firedrake) [^`]+)`", page(name))
    found = {command.removeprefix(f"{WRAPPER} ") for command in found}
    return sorted(found - {"COMMAND...", "nsctrl check", "nsctrl report", "nsctrl run"})


def python_in(name):
    names = {}
    for code in code_in(name, "python"):
        exec(code, names)
    return names

"""The directive ``check-table``, which lists one group of the package's checks."""

from docutils.parsers.rst import Directive
from docutils.statemachine import StringList

from astro_sutr.support import codes


def _limit(definition):
    if definition.limit is None:
        return ""
    return f"{'≥' if definition.minimum else '≤'} {definition.limit:g}"


class CheckTable(Directive):
    required_arguments = 1

    def run(self):
        self.state.document.settings.env.note_dependency(codes.__file__)
        name = self.arguments[0]
        rows = [("Code", "Limit", "Meaning")]
        for code, one in getattr(codes, name).items():
            limit = f"{one.limit:g}" if name == "POLICIES" else _limit(one)
            rows.append((f"``{code}``", limit, one.meaning))
        lines = [".. list-table::", "   :header-rows: 1", "   :widths: 27 13 60", ""]
        for code, limit, meaning in rows:
            lines += [f"   * - {code}", f"     - {limit}", f"     - {meaning}"]
        self.state_machine.insert_input(StringList([*lines, ""]), codes.__file__)
        return []


def setup(app):
    app.add_directive("check-table", CheckTable)
    return {"parallel_read_safe": True}

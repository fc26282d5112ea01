"""Failed runs by their cause, with one example of each."""

import os
from collections import defaultdict

from sbi_signature.runs.record import Record
from sbi_signature.study.study import Study

MAX_CAUSES = 5
OUTLINE_LINES = 8  # The last ones.


def describe_failures(study: Study) -> list[str]:
    groups: dict[str, list[Record]] = defaultdict(list)
    for _, result in sorted(study.store.results.items()):
        if not study.store.is_valid(result.key):
            groups[study.store.failure_of(result)[0]].append(result)
    lines, folder = [], study.store.folder
    for cause, (first, *rest) in sorted(groups.items(), key=lambda g: -len(g[1]))[:MAX_CAUSES]:
        values = zip(study.parameter_names, first.theta.tolist(), strict=True)
        theta = ", ".join(f"{name}={value:.7g}" for name, value in values)
        line = f"{1 + len(rest)} {cause}, such as the run at {theta}."
        if folder is not None and os.path.exists(folder.report_of(first)):
            line += f" See {folder.report_of(first)}"
        elif error := study.store.failure_of(first)[1]:
            line += "".join(f"\n    {one}" for one in error.splitlines()[-OUTLINE_LINES:])
            if folder is None and cause.startswith("raised"):
                line += (
                    "\n    Its message could hold a secret. With runs=, a private file has it."
                )
        lines.append(line)
    return lines

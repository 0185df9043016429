"""Make the files in fixtures/, apart from its folder long/, by running a released version.

From the root of a clone, with 7affd3e for version 0.1 or ad5ba72 for 0.2::

    old=$(mktemp -d) && git archive 7affd3e incomplete_ct | tar -x -C "$old"
    cd tests && PYTHONPATH="$old" python -m release.record

Run it only to add a case. If a test fails, it is the package that has changed.
"""

import json
import warnings

import incomplete_ct as ict

from . import changes, program, program_0_2, stored
from .answers import FIXTURES, answer, plain

PROGRAMS = {"0.1": program.PARTS, "0.2": program_0_2.PARTS}


def write(version, name, answers):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    (FIXTURES / version / f"{name}.json").write_text(text, encoding="utf-8")


def main():
    if (version := ict.__version__.removesuffix(".0")) not in PROGRAMS:
        raise SystemExit(f"This is version {ict.__version__}.\n\n{__doc__}")
    warnings.simplefilter("ignore", ict.exceptions.IncompleteCTWarning)
    write(version, "program", {name: answer(call) for name, call in PROGRAMS[version].items()})
    if version == "0.1":
        write(version, "changes", {n: answer(call) for n, (call, _) in changes.CHANGES.items()})
    scale = ict.MLEEM(stored.tables()["scale"][0]).fit()
    held = {"trend": plain(scale.test_trend(method="pearson"))}
    for name, (table, _) in stored.tables().items():
        stored.store(version, name, table.to_frame())
        held[name] = plain({"table": table, "params": ict.MLEEM(table).fit().params.tolist()})
    for name, (res, frame) in stored.fractional().items():
        stored.store(version, name, frame)
        held[name] = plain({"params": res.params, "bse": res.bse, "attrs": frame.attrs})
    write(version, "stored", held)


if __name__ == "__main__":
    main()

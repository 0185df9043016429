"""Make the files in fixtures/, apart from its folder long/, by running version 0.1 (7affd3e).

From the root of a clone::

    old=$(mktemp -d) && git archive 7affd3e incomplete_ct | tar -x -C "$old"
    cd tests && PYTHONPATH="$old" python -m release.record

Run it only to add a case. If a test fails, it is the package that has changed.
"""

import json
import warnings

import incomplete_ct as ict

from . import changes, program, stored
from .answers import FIXTURES, answer, plain


def write(name, answers):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in answers.items())
    (FIXTURES / f"{name}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def main():
    if ict.__version__ != "0.1.0":
        raise SystemExit(f"This is version {ict.__version__}.\n\n{__doc__}")
    warnings.simplefilter("ignore", ict.exceptions.IncompleteCTWarning)
    write("program", {name: answer(call) for name, call in program.PARTS.items()})
    write("changes", {name: answer(call) for name, (call, _) in changes.CHANGES.items()})
    scale = ict.MLEEM(stored.tables()["scale"][0]).fit()
    held = {"trend": plain(scale.test_trend())}
    for name, (table, _) in stored.tables().items():
        stored.store(name, table.to_frame())
        held[name] = plain({"table": table, "params": ict.MLEEM(table).fit().params.tolist()})
    for name, (res, frame) in stored.fractional().items():
        stored.store(name, frame)
        held[name] = plain({"params": res.params, "bse": res.bse, "attrs": frame.attrs})
    write("stored", held)


if __name__ == "__main__":
    main()

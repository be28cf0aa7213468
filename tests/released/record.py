"""Write down what a release promises. Run it on that release: `python record.py FOLDER`.

FOLDER has the release's sample files, and `commands.txt` with one command a line. It gets
`interface.json`, with the public names and the options of each command, and `outputs.json`, with
what each of those commands printed.
"""

import contextlib
import inspect
import io
import json
import shutil
import sys
import tempfile
from importlib.metadata import entry_points
from pathlib import Path
from unittest import mock

import typer.main

import jdcev_fem as jd
from jdcev_fem import lagrange_galerkin as lg

UNDOCUMENTED = {"Model.replaced"}


def arguments_of(function):
    """The kind of each argument, and its default if it has one."""
    return {
        name: [entry.kind.name, *([] if entry.default is entry.empty else [repr(entry.default)])]
        for name, entry in inspect.signature(function).parameters.items()
    }


def attributes_of(kind):
    """The public fields, properties and methods that the package gives a class."""
    own = [base for base in kind.__mro__ if base.__module__.startswith("jdcev_fem")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(
        name
        for name in names
        if not name.startswith(("_", "model_config"))
        and f"{kind.__name__}.{name}" not in UNDOCUMENTED
    )


def options_of(run, command):
    """Whether each option of a command is a switch, takes one value, or can be repeated."""
    built = []

    def keep(app, build=typer.main.get_command):
        built.append(build(app))
        return built[-1]

    with mock.patch("typer.main.get_command", keep), contextlib.redirect_stdout(io.StringIO()):
        assert run([command, "--help"]) == 0
    return {
        flag: "switch" if option.is_flag else "repeated" if option.multiple else "value"
        for option in built[0].commands[command].params
        for flag in option.opts
        if flag.startswith("-")
    }


def interface(run, commands):
    """The public functions and classes, the keys of a case, and the options of `commands`."""
    public = {name: getattr(jd, name) for name in jd.__all__}
    parts = {f"lagrange_galerkin.{name}": getattr(lg, name) for name in lg.__all__}
    public |= parts
    classes = {name: kind for name, kind in public.items() if inspect.isclass(kind)}
    functions = {name: x for name, x in public.items() if name not in classes} | {
        "Case.parse": jd.Case.parse,
        "Case.replace": jd.Case.replace,
        "Model": jd.Model,
        "Term": jd.Term,
        "Claim": jd.Claim,
        "Jumps": jd.Jumps,
    }
    for name, kind in parts.items():
        if inspect.isclass(kind):
            methods = (x for x in attributes_of(kind) if inspect.isfunction(getattr(kind, x, None)))
            functions |= {name: kind} | {f"{name}.{x}": getattr(kind, x) for x in methods}
    tables = jd.Case.model_json_schema()["$defs"].values()
    return {
        "functions": {name: arguments_of(function) for name, function in functions.items()},
        "attributes": {name: attributes_of(kind) for name, kind in classes.items()},
        "bases": {
            name: [base.__name__ for base in kind.__mro__[1:]]
            for name, kind in classes.items()
            if issubclass(kind, Exception)
        },
        "case_keys": {table["title"]: list(table["properties"]) for table in tables},
        "commands": {command: options_of(run, command) for command in commands},
    }


def _printed(run, line):
    with contextlib.redirect_stdout(io.StringIO()) as text:
        assert run([*line.split(), "--json"]) == 0
    return json.loads(text.getvalue())


def _record(folder):
    (script,) = entry_points(group="console_scripts", name="jdcev")
    main = sys.modules[script.load().__module__]
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(folder, scratch, dirs_exist_ok=True)
        with contextlib.chdir(scratch):
            lines = Path("commands.txt").read_text(encoding="utf-8").splitlines()
            outputs = {line: _printed(main.run, line) for line in lines}
    records = {"interface": interface(main.run, main.COMMANDS), "outputs": outputs}
    for name, record in records.items():
        (folder / f"{name}.json").write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")


if __name__ == "__main__":
    _record(Path(sys.argv[1]).resolve())

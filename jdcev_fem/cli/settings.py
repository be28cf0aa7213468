"""Generating a command's options from the numerical settings in `pricing/settings.py`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args, get_type_hints

from typer import Option

from jdcev_fem.cli.options import assignments, petsc_options
from jdcev_fem.cli.terms_file import read_terms
from jdcev_fem.pricing.settings import IN_TERMS_FILE, Flag

Command = Callable[..., None]

_TYPES: dict[str, Any] = {"N": int, "X": float, "KEY=VALUE": list[str], "KEY[=VALUE]": list[str]}
"""The type that Typer parses for each metavar. An option with any other metavar is a string."""

_READERS: dict[str, Callable[[Any, str], Any]] = {
    "N|FILE": lambda text, _: int(text) if text.lstrip("+-").isdecimal() else text,
    "KEY=VALUE": assignments,
    "KEY[=VALUE]": lambda texts, _: petsc_options(texts),
}
"""For some metavars, a function that turns Typer's value and the option's name into the setting."""


class SettingOptions:
    """The command-line options for one class of settings, except the names in `left_out`."""

    def __init__(self, settings: type, left_out: tuple[str, ...] = ()) -> None:
        hints = get_type_hints(settings, include_extras=True)
        marks = {name: get_args(hint)[1:] for name, hint in hints.items() if name not in left_out}
        self._flags = {name: x for name in marks for x in marks[name] if isinstance(x, Flag)}
        self._in_terms_file = tuple(name for name in marks if IN_TERMS_FILE in marks[name])

    def added_to(self, command: Command) -> Command:
        """Decorate a command that ends in `**options`, so that Typer passes the options there."""
        *own, _ = inspect.signature(command).parameters.values()
        parameters = [*own, *map(self._parameter, self._flags)]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in parameters}
        return command

    def read(
        self,
        options: Mapping[str, Any],
        terms_file: str | None,
        also: tuple[str, ...] = (),
        takes_claim: bool = True,
    ) -> dict[str, Any]:
        """Return the keyword arguments that the options and the file of `--terms` define.

        An option overrides the file. `also` names further arguments that the file may define.
        """
        given = {}
        for name, value in options.items():
            if value is not None and value is not False and value not in ([], ()):
                read = _READERS.get(self._flags[name].metavar)
                given[name] = read(value, self._spelling(name)) if read else value
        return (
            read_terms(terms_file, takes_claim=takes_claim, also=(*self._in_terms_file, *also))
            | given
        )

    def _spelling(self, name: str) -> str:
        return self._flags[name].spelling or f"--{name.replace('_', '-')}"

    def _parameter(self, name: str) -> inspect.Parameter:
        flag = self._flags[name]
        kind = _TYPES.get(flag.metavar, str) | None if flag.metavar else bool
        option = Option(self._spelling(name), metavar=flag.metavar or None, help=flag.help)
        return inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=None if flag.metavar else False,
            annotation=Annotated[kind, option],
        )

"""A command's options for the numerical settings, made from their one list in `pricing`."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, get_args, get_type_hints

from typer import Option

from jdcev_fem.cli.options import assignments, petsc_options
from jdcev_fem.cli.terms_file import read_terms
from jdcev_fem.pricing.settings import IN_TERMS_FILE, Flag

Command = Callable[..., None]

_TYPES: dict[str, Any] = {"N": int, "X": float, "KEY=VALUE": list[str], "KEY[=VALUE]": list[str]}
"""What Typer reads for each metavar. Any other is text."""

_READERS: dict[str, Callable[[Any, str], Any]] = {
    "N|FILE": lambda text, _: int(text) if text.lstrip("+-").isdecimal() else text,
    "KEY=VALUE": assignments,
    "KEY[=VALUE]": lambda texts, _: petsc_options(texts),
}
"""From what Typer has read, and the option's spelling, to the value of the setting."""


class SettingOptions:
    """The options for one of the lists in `pricing/settings.py`, less any that are `left_out`."""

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
        self, options: Mapping[str, Any], terms_file: str | None, also: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """The keyword arguments that the options and the file of `--terms` give.

        An option overrides the file. `also` names further arguments that the file may define.
        """
        given = {}
        for name, value in options.items():
            if value is not None and value is not False and value not in ([], ()):
                read = _READERS.get(self._flags[name].metavar)
                given[name] = read(value, self._spelling(name)) if read else value
        return read_terms(terms_file, also=self._in_terms_file + also) | given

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

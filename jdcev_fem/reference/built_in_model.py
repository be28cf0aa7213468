"""These methods are derived for the built-in model, and so refuse a user's changes to it."""

from jdcev_fem._support.errors import InputError
from jdcev_fem.model.extension import Extension


def refuse_extension(extension: Extension, method: str) -> None:
    """Raise an `InputError` if the user has added a term or replaced a part of the model."""
    if extension:
        given = "added terms" if extension.terms else "a replaced part of the model"
        given = "a claim" if extension.claim else given
        raise InputError(
            f"the {method} method cannot honour {given}: use the adaptive or the paper method"
        )

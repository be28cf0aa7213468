"""The jdcev command, one thin module for each sub-command."""

"""`refgrid --version`."""

from typing import Annotated

import typer


def register(app: typer.Typer) -> None:
    app.callback()(_before_any_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"refgrid {version('refgrid')}")
        raise typer.Exit


def _before_any_command(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass

"""`refgrid layer`: create, list, show and drop layers."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from refgrid.cli.common import Call, Yes, confirm, group, listing, table, with_call

if TYPE_CHECKING:
    from refgrid.model.layer import Layer

Name = Annotated[str, typer.Argument(metavar="NAME", help="The layer's name.")]


def register(app: typer.Typer) -> None:
    commands = group(app, "layer", "Create, list, show and drop layers; add views and styles.")
    commands.command()(create)
    commands.command("list")(list_layers)
    commands.command()(show)
    commands.command()(drop)


@with_call
def create(
    call: Call,
    name: Name,
    grid: Annotated[str, typer.Option("--grid", metavar="GRID", help="The grid that it lies on.")],
    categorical: Annotated[
        bool, typer.Option("--categorical", help="It holds classes, which are never averaged.")
    ] = False,
    period: Annotated[
        str,
        typer.Option(metavar="all|year|month|day", help="The span over which scenes are summed."),
    ] = "all",
    weight: Annotated[
        str,
        typer.Option(
            metavar="pixel|area", help="Weigh by the share of a pixel, or by square metres."
        ),
    ] = "pixel",
) -> None:
    """Create a layer, with its table and views.

    \b
    Examples:
      refgrid layer create red --grid poland --period month
      refgrid layer create cover --grid poland --categorical
    """
    layer = call.connect().create_layer(
        name, grid, categorical=categorical, period=period, weight=weight
    )
    call.report(_describe(layer), f"Created {summary(layer)}.")


@with_call
def list_layers(call: Call) -> None:
    """List the layers."""
    documents = [_describe(layer) for layer in call.connect().layers()]
    call.report(documents, table(documents))


@with_call
def show(call: Call, name: Name) -> None:
    """Show a layer's settings, and how many scenes it holds."""
    database = call.connect()
    scenes = database.scenes(name)
    times = [scene.time for scene in scenes if scene.time]
    document = _describe(database.layer(name)) | {
        "scenes": len(scenes),
        "first": min(times, default=None),
        "last": max(times, default=None),
    }
    call.report(document, listing(document))


@with_call
def drop(call: Call, name: Name, yes: Yes = False) -> None:
    """Drop a layer with its cells, views, scenes and ledger."""
    database = call.connect()
    confirm(f"Drop layer {database.layer(name).name} and all its scenes?", yes)
    database.drop_layer(name)
    call.report({"dropped": name}, f"Dropped layer {name}.")


def summary(layer: "Layer") -> str:
    kind = "categorical layer" if layer.categorical else "layer"
    by = "" if layer.period == "all" else f", by {layer.period}"
    return f"{kind} {layer.name} on grid {layer.grid.name}{by}: see refgrid.{layer.view}"


def _describe(layer: "Layer") -> dict[str, Any]:
    settings = {key: getattr(layer, key) for key in ("categorical", "period", "weight", "units")}
    return {
        "name": layer.name,
        "grid": layer.grid.name,
        **settings,
        "view": f"refgrid.{layer.view}",
    }

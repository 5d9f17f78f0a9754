"""Satellite and aerial imagery in a PostGIS reference grid.

    import refgrid

    db = refgrid.connect()
    db.create_grid("poland", (14, 49, 24.2, 55), "9sec")
    db.create_layer("red", "poland", period="month")
    db.ingest("scene.tif", "red", nodata=0).raise_for_failures()
    db.export("red", "red.tif", to="EPSG:2180")

The names in `__all__` are the public interface. The modules under this package are not.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from refgrid.adjust.models.rational_inverse import RationalInverse, fit_rational_inverse
    from refgrid.core.errors import (
        DatabaseError,
        DatabaseUnavailableError,
        InputError,
        NoDataError,
        NotFoundError,
        RefgridError,
        SchedulerError,
        UsageError,
    )
    from refgrid.daemon.run import Daemon
    from refgrid.daemon.scan_pass import PassReport
    from refgrid.database import Database, connect, upgrade
    from refgrid.demo.run import DemoReport
    from refgrid.model.audit import SceneAudit
    from refgrid.model.export_options import ExportOptions, ExportReport
    from refgrid.model.grid import Grid
    from refgrid.model.layer import Layer, LegendEntry
    from refgrid.model.options import IngestOptions, PlacementOptions
    from refgrid.model.scene import CheckReport, Failure, IngestReport, Scene, SceneOutcome
    from refgrid.model.series import SceneStep, SeriesStep
    from refgrid.store.ledger.compact import CompactReport
    from refgrid.store.server.cluster import Cluster
    from refgrid.store.status import Status
    from refgrid.tools.inspect import inspect_file
    from refgrid.tools.locate import Locator, fit
    from refgrid.tools.ortho import ortho
    from refgrid.tools.overlay import overlay

__all__ = [
    "CheckReport",
    "Cluster",
    "CompactReport",
    "Daemon",
    "Database",
    "DatabaseError",
    "DatabaseUnavailableError",
    "DemoReport",
    "ExportOptions",
    "ExportReport",
    "Failure",
    "Grid",
    "IngestOptions",
    "IngestReport",
    "InputError",
    "Layer",
    "LegendEntry",
    "Locator",
    "NoDataError",
    "NotFoundError",
    "PassReport",
    "PlacementOptions",
    "RationalInverse",
    "RefgridError",
    "Scene",
    "SceneAudit",
    "SceneOutcome",
    "SceneStep",
    "SchedulerError",
    "SeriesStep",
    "Status",
    "UsageError",
    "connect",
    "fit",
    "fit_rational_inverse",
    "inspect_file",
    "ortho",
    "overlay",
    "upgrade",
]

# Each name is imported on first use, so that the command line starts quickly.
_HOMES = {
    "daemon.scan_pass": ("PassReport",),
    "daemon.run": ("Daemon",),
    "database": ("Database", "connect", "upgrade"),
    "demo.run": ("DemoReport",),
    "core.errors": (
        "DatabaseError",
        "DatabaseUnavailableError",
        "InputError",
        "NotFoundError",
        "NoDataError",
        "RefgridError",
        "SchedulerError",
        "UsageError",
    ),
    "model.audit": ("SceneAudit",),
    "model.export_options": ("ExportOptions", "ExportReport"),
    "tools.ortho": ("ortho",),
    "tools.overlay": ("overlay",),
    "tools.locate": ("Locator", "fit"),
    "model.grid": ("Grid",),
    "tools.inspect": ("inspect_file",),
    "model.layer": ("Layer", "LegendEntry"),
    "model.series": ("SceneStep", "SeriesStep"),
    "model.options": ("IngestOptions", "PlacementOptions"),
    "adjust.models.rational_inverse": ("RationalInverse", "fit_rational_inverse"),
    "model.scene": ("CheckReport", "Failure", "IngestReport", "Scene", "SceneOutcome"),
    "store.server.cluster": ("Cluster",),
    "store.ledger.compact": ("CompactReport",),
    "store.status": ("Status",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"refgrid.{module}"), name)
    raise AttributeError(f"module 'refgrid' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

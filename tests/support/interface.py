"""Describes the public interface of whichever refgrid is on the path.

After a release, pin its interface, with an empty database in REFGRID_DB:

    python tests/support/interface.py > tests/released_interface.json
"""

import dataclasses
import inspect
import json
import re

import psycopg
import typer

import refgrid
from refgrid.cli.main import build_app

_COLUMNS = """
    SELECT relname, attname || ' ' || format_type(atttypid, NULL)
    FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid AND attnum > 0 AND NOT attisdropped
    WHERE relnamespace = 'refgrid'::regnamespace AND relkind IN ('r', 'v') ORDER BY relname, attnum
"""
_FUNCTIONS = """
    SELECT proname, pg_get_function_arguments(oid), pg_get_function_result(oid) FROM pg_proc
    WHERE pronamespace = 'refgrid'::regnamespace
      AND coalesce(obj_description(oid, 'pg_proc'), '') NOT LIKE 'Internal.%' ORDER BY 1, 2
"""


def describe(db):
    """For each name: `ordered`, what is passed or read by position, and `named`, the rest.

    Each item is a name, with " = " and its default if it has one.
    """
    commands = _command("refgrid", typer.main.get_command(build_app()))
    return dict([*_python(), *commands, *_sql(db)])


def _entry(ordered=(), named=()):
    return {"ordered": list(ordered), "named": sorted(named)}


def _shown(default):
    return "<function>" if inspect.isfunction(default) else repr(default)


def _signature(function):
    ordered, named = [], []
    for p in inspect.signature(function).parameters.values():
        stars = {p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind)
        item = stars or p.name + ("" if p.default is p.empty else f" = {_shown(p.default)}")
        (named if stars or p.kind is p.KEYWORD_ONLY else ordered).append(item)
    return _entry(ordered, named)


def _python():
    for name in refgrid.__all__:
        value = getattr(refgrid, name)
        if not inspect.isclass(value):
            yield f"call {name}", _signature(value)
            continue
        members = {member for member in dir(value) if not member.startswith("_")}
        if dataclasses.is_dataclass(value):
            members |= {field.name for field in dataclasses.fields(value)}
        if issubclass(value, Exception):
            members -= set(dir(Exception))
            members |= {f"is a {base.__name__}" for base in value.__mro__[1:-2]}
        else:
            yield f"call {name}", _signature(value)
        yield f"members {name}", _entry(named=members)
        for member in sorted(members):
            method = getattr(value, member, None)
            if inspect.isfunction(method) or inspect.ismethod(method):
                yield f"call {name}.{member}", _signature(method)


def _command(path, command):
    arguments, flags = [], []
    for p in command.params:
        default = "" if p.required else f" = {_shown(p.default)}"
        if p.param_type_name == "argument":
            arguments.append(f"<{'many' if p.nargs == -1 else p.nargs}>{default}")
        else:
            values = "" if p.is_flag else f" <{p.nargs}>"
            flags += [flag + values + default for flag in (*p.opts, *p.secondary_opts)]
    yield f"command {path}", _entry(arguments, flags)
    for name, inner in getattr(command, "commands", {}).items():
        yield from _command(f"{path} {name}", inner)


def _sql(db):
    db.create_grid("g", (0, 0, 1, 1), 0.5)
    for name, categorical in (("values", False), ("kinds", True)):
        db.create_layer(name, "g", categorical=categorical)
        db.create_view(name, 3857)
    with psycopg.connect(db.url) as connection:
        columns = connection.execute(_COLUMNS).fetchall()
        functions = connection.execute(_FUNCTIONS).fetchall()
    for relation in dict(columns):
        yield f"columns {relation}", _entry(item for of, item in columns if of == relation)
    for name, arguments, result in functions:
        # Functions of one name differ in the arguments that they require.
        given = arguments.replace(" DEFAULT ", " = ").split(", ")
        required = [item for item in given if " = " not in item and not item.startswith("OUT ")]
        title = f"{name}({', '.join(required)})"
        yield f"call {title}", _entry(item for item in given if not item.startswith("OUT "))
        outputs = [item.removeprefix("OUT ") for item in given if item.startswith("OUT ")]
        yield f"columns {title}", _entry(outputs or re.sub(r"^TABLE\(|\)$", "", result).split(", "))


if __name__ == "__main__":
    entries = describe(refgrid.connect()).items()
    print("{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries) + "\n}")

"""Puts a new table in an old one's place, under the views and materialised views that read it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

from psycopg import sql
from psycopg.abc import Params

from refgrid.core.errors import DatabaseError
from refgrid.store.server.connection import Connection

# A view is pointed at the new table. A materialised view has to be made anew, so its own readers
# are affected in turn. Each comes after all that it reads.
_AFFECTED = """
    WITH RECURSIVE reader (oid, depth, affected, replaced) AS (
        SELECT %s::regclass::oid, 0, false, true
        UNION
        SELECT ev_class, depth + 1, replaced, replaced AND relkind = 'm'
        FROM reader
        JOIN pg_depend ON (refclassid, refobjid) = ('pg_class'::regclass, reader.oid)
        JOIN pg_rewrite AS rule ON (classid, objid) = ('pg_rewrite'::regclass, rule.oid)
        JOIN pg_class ON pg_class.oid = ev_class
        WHERE ev_class <> reader.oid AND rulename = '_RETURN' AND depth < 100
    )
    SELECT oid, format('%%s.%%I', relnamespace::regnamespace, relname),
           relkind = 'm', relispopulated, pg_has_role(relowner, 'USAGE'),
           concat('WITH (' || array_to_string(reloptions, ', ') || ')',
                  (SELECT format(' TABLESPACE %%I', spcname) FROM pg_tablespace AS space
                   WHERE space.oid = reltablespace),
                  ' AS ', rtrim(pg_get_viewdef(oid), ';'))
    FROM (SELECT oid, max(depth) AS depth FROM reader GROUP BY oid HAVING bool_or(affected)) AS last
    JOIN pg_class USING (oid) ORDER BY depth, 1
"""
# What dropping a table would take with it in silence.
_NOT_CARRIED = """
    SELECT pg_describe_object(classid, objid, 0) FROM pg_depend
    WHERE (refclassid, refobjid) = ('pg_class'::regclass, %s::regclass)
      AND classid::regclass::text IN ('pg_trigger', 'pg_policy', 'pg_publication_rel')
    LIMIT 1
"""
# The rest are queries for statements.
_SET_ASIDE = """
    SELECT format('ALTER TABLE %%s RENAME CONSTRAINT %%I TO c%%s', conrelid::regclass, conname, oid)
    FROM pg_constraint WHERE conrelid = %(old)s::oid AND contype = 'n'
    UNION ALL
    SELECT format('ALTER INDEX %%s RENAME TO refgrid_old_%%s', indexrelid::regclass, indexrelid)
    FROM pg_index WHERE indrelid = %(old)s::oid
    UNION ALL
    SELECT format('ALTER TABLE %%s RENAME TO refgrid_old_%%s', %(old)s::oid::regclass, %(old)s::oid)
"""
_INDEXES = """
    SELECT concat_ws('; ',
        regexp_replace(pg_get_indexdef(indexrelid), ' INDEX ', ' INDEX IF NOT EXISTS '),
        (SELECT string_agg(format('ALTER INDEX %%s ALTER %%s SET STATISTICS %%s',
                                  indexrelid::regclass, attnum, attstattarget), '; ')
         FROM pg_attribute WHERE attrelid = indexrelid AND attstattarget >= 0))
    FROM pg_index WHERE indrelid = %(old)s::oid AND NOT indisprimary ORDER BY indexrelid
"""
_OWNER_AND_COMMENTS = """
    SELECT format('ALTER TABLE %%s OWNER TO %%s', %(new)s::text, relowner::regrole)
    FROM pg_class WHERE oid = %(old)s::oid
    UNION ALL
    SELECT format('COMMENT ON %%s %%s%%s IS %%L',
        CASE WHEN objsubid > 0 THEN 'COLUMN' WHEN relkind = 'm' THEN 'MATERIALIZED VIEW'
             WHEN relkind = 'v' THEN 'VIEW' ELSE 'TABLE' END,
        %(new)s::text, '.' || quote_ident(attname), description)
    FROM pg_description JOIN pg_class ON (classoid, objoid) = ('pg_class'::regclass, oid)
    LEFT JOIN pg_attribute ON (attrelid, attnum) = (oid, objsubid) WHERE oid = %(old)s::oid
"""
_GRANTEE = "CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END"
_REVOKES = f"""
    SELECT format('REVOKE ALL ON %%s FROM %%s', %(new)s::text, {_GRANTEE})
    FROM pg_class, aclexplode(relacl) WHERE oid = %(new)s::text::regclass AND grantee <> relowner
"""
_GRANTS = f"""
    SELECT concat('GRANT ', privilege_type, ' (' || quote_ident(attname) || ')', ' ON ',
        %(new)s::text, ' TO ', {_GRANTEE}, CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END)
    FROM (SELECT NULL::name, relacl FROM pg_class WHERE oid = %(old)s::oid
          UNION ALL SELECT attname, attacl FROM pg_attribute WHERE attrelid = %(old)s::oid
    ) AS lists (attname, acl), aclexplode(acl)
"""


class _Reader(NamedTuple):
    oid: int
    name: str
    materialised: bool
    populated: bool
    ours: bool
    definition: str


def require_replaceable(connection: Connection, table: str) -> None:
    for (thing,) in connection.execute(_NOT_CARRIED, [table]):
        raise DatabaseError(
            f"the {thing} would be lost. Drop it, run the command, and make it again."
        )
    for reader in _readers(connection, table):
        if not reader.ours:
            raise DatabaseError(
                f"{reader.name} reads {table}, and this role may not alter it. "
                "Run the command as a superuser, or as a member of the role that owns it."
            )


def replace_table(
    connection: Connection, table: str, create: Callable[[], None], fill: Callable[[], None]
) -> None:
    """Call `create` to make a new `table` and `fill` to give it its rows, and drop the old one.

    Indexes, owners, privileges and comments are carried over. Materialised views that read the
    table itself are refreshed.
    """
    connection.execute(sql.SQL("LOCK {} IN ACCESS EXCLUSIVE MODE").format(sql.SQL(table)))
    require_replaceable(connection, table)
    readers = _readers(connection, table)
    old = _oid(connection, table)
    _succeed(connection, old, table, create)
    fill()
    for reader in readers:
        if not reader.materialised:
            _run(connection, f"CREATE OR REPLACE VIEW {reader.name} {reader.definition}")
            continue
        make = f"CREATE MATERIALIZED VIEW {reader.name} {reader.definition} WITH NO DATA"
        _succeed(connection, reader.oid, reader.name, partial(_run, connection, make))
        # Only now, so that its query runs with the rights of its owner.
        if reader.populated:
            _run(connection, f"REFRESH MATERIALIZED VIEW {reader.name}")
    drop = "SELECT format('DROP %%s %%s', %s::text, %s::oid::regclass)"
    for reader in reversed(readers):
        if reader.materialised:
            _run(connection, *_statements(connection, drop, ["MATERIALIZED VIEW", reader.oid]))
    _run(connection, *_statements(connection, drop, ["TABLE", old]))


@contextmanager
def keeping_privileges(connection: Connection, relations: Sequence[str]) -> Iterator[None]:
    """Undo what the block does to the relations' owners, privileges and comments."""
    named = [{"old": _oid(connection, name), "new": name} for name in relations]
    kept = [
        _statements(connection, f"{_OWNER_AND_COMMENTS} UNION ALL {_GRANTS}", both)
        for both in named
    ]
    yield
    for both, statements in zip(named, kept, strict=True):
        _run(connection, *_statements(connection, _REVOKES, both), *statements)


def _oid(connection: Connection, relation: str) -> int:
    ((oid,),) = connection.execute("SELECT %s::regclass::oid", [relation])
    return int(oid)


def _readers(connection: Connection, table: str) -> list[_Reader]:
    return [_Reader(*row) for row in connection.execute(_AFFECTED, [table])]


def _succeed(connection: Connection, old: int, name: str, create: Callable[[], None]) -> None:
    """Rename the old relation, and make one of its name with all that it had."""
    both = {"old": old, "new": name}
    indexes = _statements(connection, _INDEXES, both)
    _run(connection, *_statements(connection, _SET_ASIDE, both))
    create()
    _run(connection, *_statements(connection, _OWNER_AND_COMMENTS, both), *indexes)
    _run(connection, *_statements(connection, f"{_REVOKES} UNION ALL {_GRANTS}", both))


def _statements(connection: Connection, query: str, arguments: Params) -> list[str]:
    return [statement for (statement,) in connection.execute(query, arguments)]


def _run(connection: Connection, *statements: str) -> None:
    for statement in statements:
        connection.execute(statement, prepare=False)

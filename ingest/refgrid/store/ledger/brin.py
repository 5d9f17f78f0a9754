"""Recognises the servers that crash when a vacuum meets a fold.

A vacuum summarises new pages for the BRIN index. If rows reach a page meanwhile, two summaries must
be merged, and until 2025 PostGIS had no function for that. PostgreSQL called it all the same.
"""

from psycopg import sql

from refgrid.store.server.connection import Connection

# By major version, the first minor release that fails the vacuum instead. From 18 on, all do.
_FIRST_SAFE_MINOR = {15: 13, 16: 9, 17: 5}
_MERGE_FUNCTION = """
    SELECT FROM pg_amproc JOIN pg_opfamily AS family ON family.oid = amprocfamily
    WHERE opfname = 'brin_geometry_inclusion_ops_2d' AND amprocnum = 11
"""


def vacuum_may_crash(connection: Connection) -> bool:
    major, minor = divmod(connection.info.server_version, 10_000)
    if minor >= _FIRST_SAFE_MINOR.get(major, 0):
        return False
    return not connection.execute(_MERGE_FUNCTION).rowcount


def keep_vacuums_out(connection: Connection, table: sql.Composable) -> None:
    """Take the lock that a vacuum takes. Readers pass it, but no summary can be made meanwhile."""
    connection.execute(sql.SQL("LOCK ONLY {} IN SHARE UPDATE EXCLUSIVE MODE").format(table))

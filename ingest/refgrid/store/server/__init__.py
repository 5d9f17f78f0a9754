"""The PostgreSQL server: connections, the private cluster, the schema and roles."""

"""The PostgreSQL server: connections, the private cluster and the schema."""

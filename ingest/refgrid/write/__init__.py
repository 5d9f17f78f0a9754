"""File writers that exports and tools share. They know nothing of the database."""

"""STAC items: from files, static catalogs and searches of an API."""

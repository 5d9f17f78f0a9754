"""Locations and their bytes: folders, archives, URLs, sidecars and digests."""

"""Signs the assets of Microsoft's Planetary Computer, with its own library, as they are opened."""

import os
from typing import Any
from urllib.parse import urlsplit

from refgrid.core.errors import InputError
from refgrid.read.stac.items import Item, objects

_HOST = "planetarycomputer.microsoft.com"


def signed(item: Item) -> Item:
    """The item with assets that can be read. Others' credentials are GDAL's concern."""
    hrefs = [item.origin.document, *(link.get("href") for link in objects(item.json.get("links")))]
    is_theirs = "PC_SDK_SAS_URL" in os.environ or any(_host(href) == _HOST for href in hrefs)
    if not is_theirs or item.origin.confined_to is not None:
        return item
    assets = {
        key: {**asset, "href": _sign(asset.get("href"))} for key, asset in item.assets.items()
    }
    return item._replace(json={**item.json, "assets": assets})


def _host(href: object) -> str:
    try:
        return urlsplit(str(href)).hostname or ""
    except ValueError:
        return ""


def _sign(href: Any) -> Any:
    if not _host(href).endswith(".blob.core.windows.net"):
        return href
    try:
        import planetary_computer
    except ImportError:
        raise InputError(
            "the Planetary Computer's assets must be signed. Install refgrid with its extra: "
            "pip install '.[planetary-computer]'"
        ) from None
    try:
        return planetary_computer.sign_url(href)
    except (OSError, ValueError) as error:
        raise InputError(
            f"the Planetary Computer gave no token for its assets ({error}). Try again later."
        ) from error

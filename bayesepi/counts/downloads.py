"""Public files: from the user's own folder, the cache, or their pinned address."""

import hashlib
import os
import tomllib
from dataclasses import dataclass
from pathlib import Path

from bayesepi.errors import InputError
from bayesepi.files import bundled, cache_folder

_TIMEOUT_SECONDS = 30


@dataclass(frozen=True)
class Download:
    """A public file at a fixed address, with its checksum, licence and credit."""

    name: str
    url: str
    sha256: str
    licence: str
    credit: str


def downloads() -> dict[str, Download]:
    """Every file that can be fetched, by its path in a data folder."""
    entries = tomllib.loads(bundled("downloads.toml").read_text(encoding="utf-8"))
    return {name: Download(name, **entry) for name, entry in entries.items()}


def fetch(download: Download) -> Path:
    """The path of a verified copy of the file: in `BAYESEPI_DATA`, or cached, or downloaded."""
    folder = os.environ.get("BAYESEPI_DATA")
    if folder and (local := Path(folder, download.name)).is_file():
        if hashlib.sha256(local.read_bytes()).hexdigest() != download.sha256:
            raise InputError(
                f"{local} is not the expected file: its checksum differs. Replace it with "
                f"{download.url}, or give its path as the source to read it as it is."
            )
        return local
    import pooch
    import requests

    target = cache_folder() / "data" / download.name
    checksum = f"sha256:{download.sha256}"
    downloader = pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)
    try:
        pooch.retrieve(download.url, checksum, target.name, target.parent, downloader=downloader)
    except requests.HTTPError as error:
        cause = f"the server answered {error.response.status_code}"
    except requests.exceptions.ChunkedEncodingError:
        cause = "the connection was cut"
    except requests.RequestException:
        cause = "there is no connection to the server"
    except ValueError:
        cause = "what arrived has the wrong checksum"
    except OSError as error:
        cause = f"the cache cannot be written ({error.strerror or error}; BAYESEPI_CACHE moves it)"
    else:
        return target
    raise InputError(
        f"{download.name} could not be downloaded: {cause}. Fetch {download.url} another way and "
        f"save it as {target}, or as {download.name} in a folder named by BAYESEPI_DATA."
    )

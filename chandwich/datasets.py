"""Example data. Each function returns a new DataFrame."""

import hashlib as _hashlib
import os as _os
from pathlib import Path as _Path

import pandas as _pd

__all__ = ["owtemps", "portpirie", "rain", "rats", "sealevel", "venice"]

_OWTEMPS_URL = "https://raw.githubusercontent.com/paulnorthrop/chandwich/v1.1.6/data/owtemps.rda"
_OWTEMPS_SHA256 = "afa0b6c760c4e936a9272381be9c071ed88ed402be26571761019ccb380bff02"


def _read(name: str, index: str | None = None) -> _pd.DataFrame:
    package = _Path(__file__).parent
    # A wheel carries the files inside the package; a checkout keeps them beside it.
    folder = package / "_data" if (package / "_data").is_dir() else package.parent / "datasets"
    return _pd.read_csv(folder / f"{name}.csv", index_col=index)


def rats() -> _pd.DataFrame:
    """Tumours in 71 groups of rats (Tarone 1982).

    Returns
    -------
    DataFrame
        ``y`` rats with a tumour among the ``n`` of each group.

    Examples
    --------
    >>> from chandwich import datasets
    >>> datasets.rats().shape
    (71, 2)
    """
    return _read("rats")


def sealevel() -> _pd.DataFrame:
    """Annual maximum sea levels at Dover and Harwich, 1912-92 (Coles and Tawn 1990).

    Returns
    -------
    DataFrame
        ``dover`` and ``harwich`` in metres, by year. 39 values are missing.

    Examples
    --------
    >>> from chandwich import datasets
    >>> datasets.sealevel().count().to_dict()
    {'dover': 72, 'harwich': 51}
    """
    return _read("sealevel", "year")


def portpirie() -> _pd.DataFrame:
    """Annual maximum sea levels at Port Pirie, 1923-87 (Tawn 1993).

    Returns
    -------
    DataFrame
        ``level`` in metres, by year.

    Examples
    --------
    >>> from chandwich import datasets
    >>> float(datasets.portpirie().loc[1923, "level"])
    4.03
    """
    return _read("portpirie", "year")


def venice() -> _pd.DataFrame:
    """The ten largest sea levels of each year at Venice, 1931-81 (Smith 1986).

    Returns
    -------
    DataFrame
        ``r1`` (the largest) to ``r10`` in centimetres, by year. 1935 has six values.

    Examples
    --------
    >>> from chandwich import datasets
    >>> datasets.venice().shape
    (51, 10)
    """
    return _read("venice", "year")


def rain() -> _pd.DataFrame:
    """Daily rainfall totals in south-west England (Coles 2001).

    Returns
    -------
    DataFrame
        ``rain`` in millimetres, on 17,531 days.

    Examples
    --------
    >>> from chandwich import datasets
    >>> int((datasets.rain()["rain"] > 30).sum())
    152
    """
    return _read("rain")


def owtemps() -> _pd.DataFrame:
    """Annual maximum temperatures at Oxford and Worthing, 1901-80 (Tabony 1983).

    The values are not distributed with this package. They are read from ``owtemps.rda`` in the
    folder that the environment variable ``CHANDWICH_DATA`` names, or else in the user's cache
    folder. If the file is absent it is first downloaded from the R package's repository.

    Returns
    -------
    DataFrame
        ``Oxford`` and ``Worthing`` in degrees Fahrenheit, by year.

    Raises
    ------
    OSError
        If the file is absent and cannot be downloaded, or is not the published one.

    Examples
    --------
    >>> from chandwich import datasets
    >>> datasets.owtemps().shape  # doctest: +SKIP
    (80, 2)
    """
    import pooch
    import rdata

    folder = _Path(_os.environ.get("CHANDWICH_DATA") or pooch.os_cache("chandwich")).expanduser()
    path = folder / "owtemps.rda"
    remedy = (
        f"Fetch {_OWTEMPS_URL} and save it as {path}, or set CHANDWICH_DATA to a folder that "
        "holds owtemps.rda."
    )
    if not path.exists():
        try:
            # Unlike pooch.retrieve, this stays silent and leaves the shared logger alone.
            folder.mkdir(parents=True, exist_ok=True)
            download = pooch.HTTPDownloader(timeout=30)
            pooch.core.stream_download(_OWTEMPS_URL, path, _OWTEMPS_SHA256, download)
        except (OSError, ValueError) as error:
            raise OSError(f"owtemps.rda could not be downloaded ({error}). {remedy}") from error
    if _hashlib.sha256(path.read_bytes()).hexdigest() != _OWTEMPS_SHA256:
        raise OSError(f"{path} is not the published file: its SHA-256 differs. {remedy}")
    table = rdata.read_rda(path, default_encoding="ascii")["owtemps"]
    frame = table if isinstance(table, _pd.DataFrame) else table.to_pandas()
    years = _pd.Index([int(year) for year in frame.index], name="year")
    return _pd.DataFrame(frame.to_numpy(float), years, [str(site) for site in frame.columns])

"""The data sets of B. Flury, A First Course in Multivariate Statistics (Springer, 1997).

They come from the R package Flury 0.1-3 (GPL >= 2), and are not part of this project.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pooch
import rdata

URL = "https://raw.githubusercontent.com/cran/Flury/6fc1b42d928509517ddeb9cf48d665f55cbe5efc/data/"
SHA256 = {
    "microtus.rda": "df051aa27e6cb4f059346f398e81def9d37b37c1a881a15f928f6e2f8bc7737b",
    "swiss.heads.rda": "668b08d0ccb65879bec6a49f854713e8598cfb2ac26e033cfe37a7765faf84f5",
    "f.swiss.heads.rda": "f8bd030e6a06bc6dd0300d3b24895bc81a12bf18a21fca2ce8619ad1b6a7b38a",
}

Data = tuple[pd.DataFrame, np.ndarray]


def download() -> Path:
    """Fetch the three files that the paper uses, once, and verify their checksums."""
    store = pooch.create(pooch.os_cache("torch_plr"), URL, registry=SHA256, env="FLURY_DATA")
    for name in SHA256:
        store.fetch(name)
    return Path(store.abspath)


def read(folder: Path, name: str) -> pd.DataFrame:
    path = folder / f"{name}.rda"
    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing. Omit --data to download the files.")
    (frame,) = rdata.read_rda(path, default_encoding="ascii").values()
    return frame.rename(columns=str).reset_index(drop=True)


def microtus(folder: Path) -> Data:
    """The 89 voles of known species: logarithms of palatal bone length and rostrum width."""
    voles = read(folder, "microtus")
    voles = voles[voles["Group"].isin(["multiplex", "subterraneus"])]
    return np.log(voles[["Pbone", "Rostrum"]].astype(float)), voles["Group"].to_numpy(dtype=str)


def soldiers(folder: Path, by_sex: bool) -> Data:
    """200 men above 59 women. The paper's groups are rows 1-59 and the rest, not the sexes."""
    stacked = pd.concat([read(folder, "swiss.heads"), read(folder, "f.swiss.heads")])
    x = np.log(stacked[["MFB", "TFH", "LTG"]].astype(float)).reset_index(drop=True)
    if by_sex:
        return x, np.repeat(["men", "women"], [200, 59])
    return x, np.repeat(["rows 1-59", "rows 60-259"], [59, 200])

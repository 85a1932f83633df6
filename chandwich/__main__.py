"""A worked analysis, offline: ``python -m chandwich [picture.png]``."""

import argparse

import numpy as np

import chandwich as cw
from chandwich._types import Array


def _two_sites(theta: Array, level: Array, sign: Array) -> Array:
    """One GEV for each site: a common part of each parameter, plus or minus a difference."""
    loc, scale, shape = theta[::2, None] + theta[1::2, None] * sign
    return cw.log_gev(level, loc, scale, shape)


def _main() -> None:
    parser = argparse.ArgumentParser(
        "python -m chandwich", description="Analyse the Dover and Harwich sea levels."
    )
    parser.add_argument("picture", nargs="?", default="region.png", help="where to save the plot")
    picture = parser.parse_args().picture

    from matplotlib.figure import Figure

    sea = cw.datasets.sealevel().melt(ignore_index=False).dropna()
    full = cw.adjust_loglik(
        _two_sites,
        level=sea["value"].to_numpy(),
        sign=np.where(sea["variable"] == "dover", 1.0, -1.0),
        cluster=sea.index,
        init={"mu[0]": 3, "mu[1]": 0.5, "sigma[0]": 0.2, "sigma[1]": 0, "xi[0]": 0, "xi[1]": 0},
        name="two sites",
    )
    one_shape = cw.adjust_loglik(larger=full, fixed_pars="xi[1]", name="common shape")
    one_scale = cw.adjust_loglik(larger=one_shape, fixed_pars="sigma[1]", name="and common scale")
    print(full, cw.conf_intervals(full), cw.anova(full, one_shape, one_scale), sep="\n\n")

    adjusted, unadjusted = (
        cw.conf_region(full, ["sigma[0]", "sigma[1]"], type=type) for type in ("vertical", "none")
    )
    figure = Figure(layout="constrained")
    adjusted.plot(unadjusted, ax=figure.subplots())
    figure.savefig(picture, dpi=120)
    print(f"\nThe 95% regions for the two scale parameters are in {picture}.")


if __name__ == "__main__":
    _main()

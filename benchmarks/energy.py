"""Guided bands, sizes against energy, and region fluxes, on simulated observations.

python benchmarks/energy.py [--data FOLDER] [--only PART...] [--draws N]
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path

import numpy as np
from accuracy import FIELD, SHARP, other_sky
from astropy.io import fits
from common import print_parts, print_table, run_here

from srtsearch.analysis.bands import Portrait, match
from srtsearch.analysis.comparison import relative_distance
from srtsearch.analysis.regions import region_fluxes, region_shares
from srtsearch.analysis.resampling import Resampler, Uncertainty
from srtsearch.config.loading import load_config
from srtsearch.config.recipe import COUPLINGS
from srtsearch.loading.band import load_band
from srtsearch.loading.guidance import guided
from srtsearch.loading.recipes import fitter_for
from srtsearch.readers.regions.text import parse_region
from srtsearch.search.trial import Pair
from srtsearch.simulation import crab
from srtsearch.steps.conclude import decide

QUIET = SHARP | {"analysis.report": False}
# At least two resolution elements wide in the soft band: on the torus, the jet, a gap and the halo.
REGIONS = """image
circle(52,49,7)
circle(28,31,7)
box(41,41,14,14,0)
circle(30,56,8)
circle(66,22,9)
"""


def simulated(name: str, seed: int, sky: np.ndarray) -> tuple:
    """The band, its configuration and its true nebula."""
    simulation = crab.simulate(name, seed, sky)
    config = load_config(crab.settings(simulation), QUIET)
    return replace(load_band(config, "all"), name=name), config, simulation.nebula[FIELD]


def swept(band, config, couplings=None) -> tuple:
    recipe = config.recipe()
    recipe = recipe.model_copy(
        update={"search": recipe.search.model_copy(update={"coupling": couplings})}
    )
    selection, _, result = decide(band, recipe, run_here(config, band, recipe), {})
    return selection, result


def skies(data: Path | None, folder: str, names=("soft", "hard")) -> list[np.ndarray]:
    if data is None:
        return [crab.torus_and_jet(crab.BANDS[name].size) for name in names]
    return [fits.getdata(data / folder / f"{name}-truth.fits").astype(float) for name in names]


def guided_case(case: tuple[np.ndarray, np.ndarray, int]) -> list[float]:
    """The unguided and the guided error, and the coupling."""
    soft, config, _ = simulated("soft", case[2], case[0])
    hard, own, truth = simulated("hard", case[2], case[1])
    hard = guided(hard, soft, swept(soft, config)[1])
    selection, result = swept(hard, own, COUPLINGS)
    alone = fitter_for(hard, own.recipe()).result(selection.unguided)
    return [*(relative_distance(each.nebula, truth) for each in (alone, result)), result.coupling]


def imprint(case: tuple[np.ndarray, np.ndarray, int]) -> float:
    """How much of a knot in the guide shows in the other band, relative to its surroundings."""
    y, x = np.indices(case[0].shape)
    knot = case[0].max() * np.exp(-((y - 38) ** 2 + (x - 62) ** 2) / 8)
    hard, own, truth = simulated("hard", case[2], case[1])
    images = []
    for sky in (case[0], case[0] + knot):
        soft, config, _ = simulated("soft", case[2], sky)
        band = guided(hard, soft, swept(soft, config)[1])
        images.append(fitter_for(band, own.recipe()).result(Pair(3, 0, COUPLINGS[-1])).nebula)
    core = knot[FIELD] > knot.max() / 2
    contrast = knot[FIELD][core].sum() / case[0][FIELD][core].sum()
    return float((images[1] - images[0])[core].sum() / truth[core].sum() / contrast)


def guide_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    soft, hard = skies(arguments.data, "crab-sim")
    cases = {"Crab": (soft, hard), "Crab, guided by a shell": (other_sky("shell"), hard)}
    if arguments.data:
        cases["Cas A"] = tuple(skies(arguments.data, "casa-bands"))

    def rows():
        for name, both in cases.items():
            found = np.array(
                [*pool.map(guided_case, [(*both, n + 1) for n in range(arguments.draws)])]
            )
            alone, helped, _ = found.mean(axis=0)
            yield [
                name,
                alone,
                helped,
                f"{helped / alone - 1:+.1%}",
                " ".join(map(str, found[:, 2])),
            ]

    print_table(["Hard band", "Unguided", "Guided", "Change", "Couplings"], rows())
    shares = [*pool.map(imprint, [(soft, hard, 1), (soft, hard, 2)])]
    print_table(["Imprint of a knot at the strongest coupling"], [[f"{np.mean(shares):.1%}"]])


def size_index(case: tuple[list[np.ndarray], int]) -> list[float]:
    """The index, its error, the index before matching, and that of the true skies."""
    bands, portraits, truths = [], {}, {}
    for name, sky in zip(crab.BANDS, case[0], strict=True):
        band, config, truth = simulated(name, case[1], sky)
        portraits[name] = fitter_for(band, config.recipe()).portrait(swept(band, config)[0].pair, 0)
        truths[name] = Portrait(truth, portraits[name].draws, np.ones(truth.shape))
        bands.append(band)
    energies = {name: each.energy for name, each in crab.BANDS.items()}
    raw = {name: replace(each, passband=truths[name].passband) for name, each in portraits.items()}
    found, *others = (
        match(bands, each, energies, crab.AXIS_ANGLE).record for each in (portraits, raw, truths)
    )
    return [
        found["size_index"]["mean"],
        found["size_index_error"]["mean"],
        *(each["size_index"]["mean"] for each in others),
    ]


def index_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    true = skies(arguments.data, "crab-sim", crab.BANDS)

    def rows():
        for name, each, draws in (("The same sky", true[:1] * 3, 2), ("The Crab's", true, 1)):
            cases = [(each, n + 1) for n in range(draws * arguments.draws)]
            index, error, raw, truth = np.array([*pool.map(size_index, cases)]).T
            within = f"{(abs(index - truth) < 2 * error).sum()} of {len(cases)}"
            yield [
                name,
                *(
                    f"{x:+.4f}"
                    for x in (
                        truth.mean(),
                        raw.mean(),
                        index.mean(),
                        index.std(ddof=1),
                        error.mean(),
                    )
                ),
                within,
            ]

    header = [
        "Size index",
        "True",
        "Unmatched",
        "Matched",
        "Its scatter",
        "Stated error",
        "Within 2σ",
    ]
    print_table(header, rows())


def covered(case: tuple[str, np.ndarray, int]) -> list[list[bool]]:
    """For each region, whether the interval holds the truth, and whether flux ± error does."""
    band, config, truth = simulated(case[0], case[2], case[1])
    selection, result = swept(band, config)
    draws = Resampler(
        band, np.nan_to_num(result.model), selection.pair, config.recipe().method, 0, 0
    )
    result = replace(result, uncertainty=Uncertainty.of(draws(range(20)), 1, 1))
    shares = region_shares(band, parse_region(REGIONS, "regions"))
    return [
        [each["interval"][0] < true < each["interval"][1], abs(each["flux"] - true) < each["error"]]
        for each, share in zip(region_fluxes(result, shares), shares.values(), strict=True)
        for true in [(truth * share).sum()]
    ]


def regions_table(arguments: argparse.Namespace, pool: ProcessPoolExecutor) -> None:
    def rows():
        for name, sky in zip(("soft", "hard"), skies(arguments.data, "crab-sim"), strict=True):
            hits = np.array(
                [*pool.map(covered, [(name, sky, n + 1) for n in range(2 * arguments.draws)])]
            )
            yield [name, hits[..., 0].size, *(f"{each:.0%}" for each in hits.mean(axis=(0, 1)))]

    print_table(["Band", "Regions x draws", "In the 68% interval", "In flux ± error"], rows())


PARTS = {"guide": guide_table, "index": index_table, "regions": regions_table}

if __name__ == "__main__":
    print_parts(__doc__, PARTS, draws=5)

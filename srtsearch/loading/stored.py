"""A stored band's result, with whatever its format lacks made from its observation."""

from dataclasses import replace

from srtsearch.analysis.assumptions import NO_ALTERNATIVES
from srtsearch.analysis.result import Deconvolution, RuleChoice, as_brightness
from srtsearch.loading.recipes import chosen_model, conversion_of, fitter_for, stored_recipe
from srtsearch.store.folder import SweepFolder, stored_pair, stored_selection
from srtsearch.store.results import read_findings
from srtsearch.store.stored import read_result


def stored_result(folder: SweepFolder, name: str) -> Deconvolution:
    """This fits nothing, unless the result's own files are gone."""
    selection = stored_selection(folder, name) if folder.selection_path(name).exists() else {}
    if not folder.result_path(name).exists():
        rules = {
            rule: RuleChoice(each["mu"], each["gamma"]) for rule, each in selection["rules"].items()
        }
        return replace(fitted_again(folder, name), rule=selection["rule"], rules=rules)
    result = read_result(folder.path / name, selection)
    if "physical" in result.analysis:
        return result
    recipe = stored_recipe(folder.manifest().bands[name])
    band, recipe = chosen_model(folder, name, recipe)
    analysis = {**result.analysis, "regions_text": recipe.regions}
    analysis["physical"] = conversion_of(band, recipe).record(analysis)
    observed = as_brightness(band.observation, band.observation.counts.sum(axis=(0, 1)))
    return replace(result, analysis=analysis, observed=observed)


def fitted_again(folder: SweepFolder, name: str) -> Deconvolution:
    """Return the band's fit at its selected pair, and write nothing."""
    recipe = stored_recipe(folder.manifest().bands[name])
    fitter, pair = fitter_for(*chosen_model(folder, name, recipe)), stored_pair(folder, name)
    findings = read_findings(folder.path / name)
    if findings is None:
        return fitter.result(pair)
    return fitter.already_judged(pair, findings, NO_ALTERNATIVES)

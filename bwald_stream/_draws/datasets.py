"""ArviZ data and other xarray objects, in memory or in a file, as chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .chunk import Chunk, Labels, Layout, chain_names
from .columns import ReadOptions, Role
from .floats import as_floats
from .screens import is_weight, screen_weights
from .stats import kind_of, refuse_weights
from .weights import WEIGHTS

# Returns one of ArviZ's groups as a Dataset, or None if there is no such group.
Groups = Callable[[str], Any]

# What a draw calls a parameter's log density, which ArviZ keeps in a group of that name.
LOG_PRIOR = "log_prior_{}"

_NUMBERS_IN_STRETCH = 1 << 17
_FEWEST_DRAWS_IN_STRETCH = 1000  # a read decompresses whole pages, so small ones repeat work
_MOST_TERMS_IN_STRETCH = 1 << 23
_STATISTICS = {"diverging": ("diverging",), "lp": ("lp", "logp")}  # the last is nutpie's


def arviz_chunks(data: Any, options: ReadOptions) -> Iterator[Chunk]:
    """Yield the chunks of anything that `is_xarray` recognises."""

    def group(name: str) -> Any:
        has_groups = hasattr(data, "groups") and hasattr(data, "posterior")
        found = getattr(data, name, None) if has_groups else None
        return getattr(found, "to_dataset", lambda: found)()

    whole = _posterior_of(data)
    if options.weighing and (weights := options.weighing.values) is not None:
        axes = tuple(axis for axis in ("chain", "draw") if axis in whole.dims) or ("sample",)
        if not is_xarray(weights) and np.shape(weights) != (
            shape := tuple(map(whole.sizes.get, axes))
        ):
            raise ValueError(f"the weights must have the shape {shape}, not {np.shape(weights)}")
        whole = whole.assign({WEIGHTS: weights if is_xarray(weights) else (axes, weights)})
    for posterior in _rectangles(whole, options):
        yield from dataset_chunks(posterior, group, options)


def dataset_chunks(posterior: Any, groups: Groups, options: ReadOptions) -> Iterator[Chunk]:
    """Yield each chain of a Dataset in stretches. Only what a stream asks for is loaded.

    Chains from emcee are the walkers of one ensemble, unless the layout says otherwise.
    """
    pointwise = _paired(groups("log_likelihood"), posterior)
    # ArviZ moves Stan's log_lik to that group, where a test may still call it by name.
    priors = _paired(groups("log_prior"), posterior)
    others = pointwise | {LOG_PRIOR.format(name): values for name, values in priors.items()}
    for name in set(options.named(list(others))).difference(posterior.data_vars):
        posterior = posterior.assign({name: others[name]})
    terms = list(pointwise.values()) if options.wants_log_likelihood else []
    recorded = groups("sample_stats")
    stats = _statistics(paired := _paired(recorded, posterior))
    if weighing := options.weighing:
        name = weighing.name if weighing.values is None else WEIGHTS
        found = (paired | _paired(posterior.reset_coords(), posterior)).get(name)
        if found is None or found.ndim != 2:
            raise ValueError(
                f"{weighing.label} must be in the posterior or in sample_stats, with one value for "
                "each chain and draw"
            )
        stats[WEIGHTS], posterior = found, posterior.drop_vars(name, errors="ignore")
    elif options.weight_column:  # only a table's rows can repeat
        raise ValueError(f"ArviZ data have no repeats; {options.refusing(options.weight_column)}")
    if options.looks_for_weights:
        _refuse_weights(posterior, recorded, options, stats.get(WEIGHTS))
    labels = Labels.of_dataset(posterior)

    def chunk(where: dict[str, Any], *axes: str) -> tuple[dict[str, Any], dict[str, Any]]:
        own = {name: _part(values, where, axes).values for name, values in stats.items()}
        if terms:
            parts = [_part(values, where, axes).values for values in terms]
            flat = [part.reshape(*part.shape[: len(axes)], -1) for part in parts]
            own["log_likelihood"] = np.concatenate(flat, axis=-1)
        return {name: _part(variables[name], where, axes) for name in labels.axes}, own

    variables = {name: posterior[name].variable for name in labels.axes}
    size = max(_NUMBERS_IN_STRETCH // max(len(labels.places), 1), _FEWEST_DRAWS_IN_STRETCH)
    if terms_in_step := sum(values.size for values in terms) // max(posterior.sizes["draw"], 1):
        size = max(min(size, _MOST_TERMS_IN_STRETCH // terms_in_step), 1)
    stretches = [slice(at, at + size) for at in range(0, max(posterior.sizes["draw"], 1), size)]
    if _is_ensemble(posterior, options):
        for draws in stretches:
            values, own = chunk({"draw": draws}, "draw", "chain")
            yield labels.chunk(values, Layout.STEPS_OF_WALKERS, "", own or None)
        return
    for number, chain in enumerate(chain_names(posterior["chain"].values.tolist())):
        for draws in stretches:
            values, own = chunk({"chain": number, "draw": draws}, "draw")
            yield labels.chunk(values, Layout.DRAWS, chain, own or None)


def _is_ensemble(posterior: Any, options: ReadOptions) -> bool:
    is_from_emcee = posterior.attrs.get("inference_library") == "emcee"
    return options.layout == "ensemble" or (options.layout is None and is_from_emcee)


def _refuse_weights(posterior: Any, recorded: Any, options: ReadOptions, used: Any) -> None:
    """Screen both groups. Only in ``sample_stats`` does a name show that there are weights."""

    def by_chain(variable: Any) -> Any:
        ordered = variable.transpose("chain", "draw", ..., missing_dims="ignore")
        return as_floats(ordered.values, reads_text=True)

    used = None if used is None else by_chain(used)
    for name, values in () if recorded is None else recorded.data_vars.items():
        is_taken = options.weighing and name == options.weighing.name
        if kind_of(str(name)) in (Role.WEIGHT, Role.LOG_WEIGHT) and not is_taken:
            refuse_weights(str(name), by_chain(values), options, "sample_stats", used)
    for name in filter(is_weight, posterior.variables):
        if set(posterior[name].dims) != {"chain", "draw"} or name in options.named([name]):
            continue
        chains = by_chain(posterior[name])
        for part in (slice(None), slice(1)):  # they may sum to 1 in all, or in each chain
            own = None if used is None else used[part]
            if complaint := screen_weights(name, chains[part], options, own):
                raise ValueError(f"{complaint}; {options.if_not_weights}")


def _part(variable: Any, where: dict[str, Any], leading: tuple[str, ...]) -> Any:
    return variable.isel(where).transpose(*leading, ...)


def _paired(group: Any, posterior: Any) -> dict[str, Any]:
    """Return another group's variables at the posterior's draws, which may have been thinned."""
    axes = ("chain", "draw")
    if group is None or not set(axes) <= set(group.dims):
        return {}
    for axis in axes:
        if not np.array_equal(group[axis], posterior[axis]):
            if axis not in group.coords or axis not in posterior.coords:
                return {}
            try:
                group = group.sel({axis: posterior[axis].values})
            except (LookupError, ValueError):  # it belongs to other draws
                return {}
    return {str(n): v.variable for n, v in group.data_vars.items() if set(axes) <= set(v.dims)}


def _statistics(found: dict[str, Any]) -> dict[str, Any]:
    stats = {}
    for name, spellings in _STATISTICS.items():
        for values in [found[spelling] for spelling in spellings if spelling in found][:1]:
            # PyMC adds an axis if several step methods report it.
            others = [axis for axis in values.dims if axis not in ("chain", "draw")]
            if name == "diverging":
                stats[name] = (values.compute() > 0).any(others)
            elif not others:
                stats[name] = values.compute()
    return stats


def is_xarray(draws: Any) -> bool:
    """Tell whether these are an InferenceData, a DataTree, a Dataset or the like."""
    return any(kind.__module__.split(".")[0] in ("arviz", "xarray") for kind in type(draws).__mro__)


def _posterior_of(draws: Any) -> Any:
    if hasattr(draws, "groups") and (hasattr(draws, "posterior") or not hasattr(draws, "dims")):
        if not hasattr(draws, "posterior"):
            raise ValueError("the ArviZ data have no posterior group")
        draws = draws.posterior
    if hasattr(draws, "to_dataset"):
        is_unnamed_array = getattr(draws, "name", "") is None and not hasattr(draws, "data_vars")
        draws = draws.to_dataset(name="x") if is_unnamed_array else draws.to_dataset()
    return draws


def _rectangles(draws: Any, options: ReadOptions) -> list[Any]:
    """Return Datasets with ``chain`` and ``draw`` dimensions: one, unless the chains differ."""
    if "sample" in draws.dims and {"chain", "draw"} <= set(draws.coords) - set(draws.dims):
        chains, steps = draws["chain"].values, draws["draw"].values  # as arviz.extract stacks them
        if len(chains) == len(set(chains)) * len(set(steps)):
            return [draws.unstack("sample").sortby("draw")]
        if _is_ensemble(draws, options):
            raise ValueError(
                "an ensemble needs every walker at every step, but these are only some of its "
                "samples; test the data that they were extracted from"
            )
        own = (draws.isel(sample=chains == chain) for chain in np.unique(chains))
        return [chain.unstack("sample").sortby("draw") for chain in own]
    if "draw" in draws.dims and "chain" in draws.coords and not draws["chain"].ndim:
        draws = draws.expand_dims("chain")  # one chain was selected
    if not {"chain", "draw"} <= set(draws.dims):
        raise ValueError(
            "the data need a posterior group, or dimensions named chain and draw, "
            f"but their dimensions are {list(draws.dims)}"
        )
    return [draws]

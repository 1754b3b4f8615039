"""What a page's methods and columns are, so that it can be read by itself."""

from collections.abc import Mapping
from typing import Any

from ..config.methods import Method
from ..config.schema import Config, RegressionStudy
from .summary import Entry

_TYPES = {
    "samplets": "`SampletGP`, from this package",
    "cholesky": "GPyTorch's exact GP, by dense Cholesky",
    "cg": "GPyTorch's exact GP, by conjugate gradients with LOVE variances",
    "kiss": "GPyTorch's KISS-GP with fixed grid bounds, LOVE variances and by default no "
    "preconditioner. Its kernel is a product over the inputs, which for a Matérn kernel in two or "
    "more is another model",
    "sgpr": "GPyTorch's sparse GP regression, with trained inducing points",
    "svgp": "GPyTorch's stochastic variational GP with natural gradients; a step is a pass over "
    "the data",
    "vecchia": "GPBoost's Vecchia approximation; a step is an iteration of its own L-BFGS",
    "celerite": "celerite2, which is exact in linear time",
    "fmca": "Samplet compression by FMCA, factored by CHOLMOD; means only",
}
_MEANINGS = {
    "fit_seconds": "Times are wall time, without imports and the loading of compiled code; a last "
    "factorisation counts as prediction.",
    "memory_gb": "Memory is the process's, with about 0.35 GB for Python and torch.",
    "relative_error": "The L² error is against the noise-free function where that is known, and "
    "other scores are against the test targets.",
    "coverage": "Coverage and interval score are of the central 95% interval, noise included.",
    "dense_mean_gap": '"From dense" is the worst gap to the dense GP at the same hyperparameters: '
    "in posterior standard deviations for means, and relative for variances.",
}


def legend(config: Config, entries: list[Entry]) -> str:
    shown = {entry.method for entry in entries}
    lines = [_method(config, name, m) for name, m in config.methods.items() if name in shown]
    filled = [key for key in _MEANINGS if any(e.median(key) is not None for e in entries)]
    parts = ["\n".join(lines), " ".join(_MEANINGS[key] for key in filled)]
    if isinstance(config, RegressionStudy):
        shared = config.model_dump(include={"model", "training"}, exclude_defaults=True)
        parts.insert(0, f"Unless a method says otherwise: {_keys(shared)}." if shared else "")
    return "\n\n".join(part for part in parts if part)


def _method(config: Config, name: str, method: Method) -> str:
    sentences = [_TYPES.get(getattr(method, "type", ""), ""), method.description.rstrip(".")]
    if lender := getattr(method, "fit_from", None):
        label = config.methods[lender].label or lender
        sentences.append(f'It predicts at the estimates of "{label}", and shows that fit\'s time')
    options = method.model_dump(
        exclude_defaults=True, exclude={"type", "fit_from", *Method.model_fields}
    )
    for section in {"model", "training"} & set(options):  # only what differs from the config's
        own, shared = (getattr(owner, section).model_dump() for owner in (method, config))
        chosen = options[section]
        options[section] = {k: chosen.get(k, v) for k, v in own.items() if v != shared[k]}
    if listed := _keys(options):
        sentences.append(f"Options: {listed}")
    if method.max_size:
        sentences.append(f"Not run above N = {method.max_size:,}")
    return f"- **{method.label or name}.** " + " ".join(f"{s}." for s in sentences if s)


def _keys(table: Mapping[str, Any]) -> str:
    return ", ".join(f"`{key} = {_toml(value)}`" for key, value in table.items() if value != {})


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else str(value).lower()

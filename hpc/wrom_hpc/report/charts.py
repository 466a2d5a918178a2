"""Draw the charts of a run's training nodes, spectra, errors and times."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wrom.base.arrays import FIELDS, Floats
from wrom.sampling.rules import TrainingSet
from wrom.sampling.space import ParameterSpace
from wrom_hpc.report import style
from wrom_hpc.report.style import ACCENT, INK, WARNING, styled
from wrom_hpc.run.results import RuleResult

#: Curves map label -> field -> values for N = 1, 2, ... A label starts with its rule's name.
type Curves = Mapping[str, Mapping[str, Floats]]

_SMALLEST, _ROUNDING, _LARGEST = 1e-17, 1e-14, 1e4


@styled
def curves(lines: Curves, across: str, quantity: str, *, errors: bool = False) -> Figure:
    """Plot each field's curves, unless they are mere rounding, as a forward problem's adjoint."""
    floor, (state, *others) = _ROUNDING if errors else 0, FIELDS
    present = [k for k in others if any(np.any(np.greater(v[k], floor)) for v in lines.values())]
    fields = [state, *present]
    figure, axes = style.panels(len(fields), len(fields), legend_rows=-(-len(lines) // 4))
    for ax, field in zip(axes, fields, strict=True):
        for label, values in lines.items():
            rule, _, variant = label.partition(",")
            shown = np.clip(values[field], _SMALLEST, _LARGEST if errors else None)
            look = style.rule_line(rule, len(shown))
            look.update(label=label, linestyle="--" if variant else "-")
            ax.plot(np.arange(1, len(shown) + 1), shown, **look)
        ax.set(title=field.capitalize(), xlabel=across, yscale="log")
        ax.grid(visible=True)
        style.few_ticks(ax.xaxis)
    spans = [ax.get_ylim() for ax in axes]
    for ax in axes:
        if errors:  # relative errors compare across fields
            ax.set_ylim(np.min(spans), np.max(spans))
        style.decades(ax.yaxis)
    axes[0].set_ylabel(quantity)
    figure.legend(handles=axes[0].get_lines(), loc="lower center", ncols=4)
    return figure


@styled
def nodes(training: Sequence[TrainingSet], space: ParameterSpace) -> Figure:
    figure, axes = style.panels(len(training), 3 if len(training) < 7 else 4, 2.1)
    for ax, each in zip(axes, training, strict=True):
        weights = each.weights / np.abs(each.weights).max()
        x, y = each.points[:, 0], each.points[:, 1] if len(space) > 1 else weights
        zero, colours = weights == 0, np.where(weights < 0, WARNING, ACCENT)
        sizes = 3 + (12 if np.ptp(weights) == 0 else 70) * np.abs(weights)
        ax.scatter(x[~zero], y[~zero], sizes[~zero], colours[~zero], alpha=0.65, linewidths=0)
        if zero.any():
            ax.scatter(x[zero], y[zero], 10, "#90a4ae", marker="x", linewidths=0.8)
        ax.set_title(f"{each.rule} ({len(weights)})", fontsize=9.5)
        _parameter_axes(ax, space, "relative weight")
    return figure


@styled
def error_map(result: RuleResult, space: ParameterSpace) -> Figure:
    figure, (where, against) = style.panels(2, 2, 3.0)
    points = np.array(result.tested)
    errors, estimates = (
        np.nan_to_num(each, nan=_LARGEST).clip(_SMALLEST, _LARGEST)
        for each in (result.test_errors, result.test_estimates)
    )
    exponents = np.log10(errors)
    low, high = np.floor(exponents.min()), np.floor(exponents.max()) + 1
    y = points[:, 1] if len(space) > 1 else exponents
    dots = where.scatter(points[:, 0], y, 30, exponents, cmap="viridis", vmin=low, vmax=high)
    bar = figure.colorbar(dots, ax=where, ticks=np.arange(low, high + 1, (high - low) // 6 + 1))
    bar.ax.yaxis.set_major_formatter(lambda exponent, _: style.power_of_ten(10**exponent))
    where.set_title("Largest field error at each test point")
    _parameter_axes(where, space, "log₁₀ of the error")
    ends = np.array([min(errors.min(), estimates.min()), max(errors.max(), estimates.max())])
    against.fill_between(ends, ends / 10, ends * 10, color="#eceff1", label="within a factor of 10")
    against.plot(ends, ends, color=INK, linewidth=0.8)
    against.scatter(errors, estimates, 14, ACCENT)
    against.set_title("Estimate against true error")
    against.set(xlabel="true error", ylabel="estimate", xscale="log", yscale="log")
    against.legend(loc="upper left")
    style.decades(against.xaxis)
    style.decades(against.yaxis)
    return figure


def _parameter_axes(ax: Axes, space: ParameterSpace, instead: str) -> None:
    ax.set_xlabel(style.shortened(space.names[0]))
    ax.set_ylabel(style.shortened(space.names[1]) if len(space) > 1 else instead)
    for name, law in zip("xy", space.laws.values(), strict=False):
        by_decade, shares = law.is_logarithmic, np.array([-0.04, 0, 0.5, 1, 1.04])
        low, high = law.low, law.high
        marks = low * (high / low) ** shares if by_decade else low + (high - low) * shares
        labels = [f"{float(f'{tick:.3g}'):g}" for tick in marks[1:-1]]
        ax.update({f"{name}scale": "log" if by_decade else "linear"})
        settings = {"ticks": marks[1:-1], "ticklabels": labels, "lim": marks[[0, -1]]}
        ax.update({name + key: value for key, value in settings.items()})
    ax.minorticks_off()


@styled
def stage_times(seconds: Mapping[str, float]) -> Figure:
    figure, [ax] = style.panels(1, 1, 0.28 * len(seconds))
    labels = [name.replace("_", " ") for name in seconds]
    bars = ax.barh(labels, list(seconds.values()), color=ACCENT)
    ax.bar_label(bars, [f" {value:.1f} s" for value in seconds.values()])
    ax.invert_yaxis()
    ax.margins(x=0.1)
    ax.set_xlabel("seconds")
    return figure

"""A result as a picture: the front, marked by what binds, beside the variables along it."""

from __future__ import annotations

import textwrap
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from pymoo.core.result import Result

from .._labels import AS_TEXT, add_legend
from .._model.shape import widths_at
from .._table import Array, Integers, Mask
from .sheet import Names, Sheet, names_at

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MARKERS = "osD^vP<X>"  # so that groups differ in print too
MOST_SETS = 12  # of binding limits; the rarest share one marker
MOST_PANELS = 10  # variables; more go into one heat map
MOST_TICKS = 30
CONSTANT = 1e-3  # of the largest change of a variable; a smaller one may only show the solver's tolerance
MOST_NAMES = 4  # in one label


@dataclass(frozen=True)
class Group:
    """Designs at which the same limits bind."""

    label: str
    rows: Integers
    style: dict[str, Any]


def plot_front(
    result: Result, variables: Names = None, objectives: Names = None, constraints: Names = None
) -> Figure:
    """The front, marked by the limits that bind along it, beside how each variable changes along it.

    Four or more objectives are drawn as parallel coordinates, and more than ten variables as a heat map.
    The arguments are those of `to_frame`. Show the figure with ``plt.show()``, or call its ``savefig``.
    """
    import matplotlib.pyplot as plt

    sheet = Sheet.of(result, variables, objectives, constraints)
    if not len(sheet.rows):
        raise ValueError(f"The result has no design to plot. {result.message}")
    groups, always = _groups(sheet)
    figure = plt.figure(figsize=(12, 6.5), layout="constrained")
    left, right = figure.subfigures(1, 2, squeeze=False)[0]
    lines = _draw_front(left, sheet, groups)
    title = f"Binding everywhere: {_label(always)}" if always else "Binding"
    loc, ncols = "outside lower center", min(2, len(groups))
    add_legend(left, lines, loc=loc, ncols=ncols, title=title, fontsize="small", frameon=False)
    if len(sheet.variables) <= MOST_PANELS:
        _draw_panels(right, sheet, groups)
    else:
        _draw_heat_map(right, sheet)
    return figure


def _groups(sheet: Sheet) -> tuple[list[Group], list[str]]:
    """Groups by the limits that come and go, and the names of those that always bind."""
    limits = sheet.binding_constraints | sheet.binding_bounds
    count = len(sheet.rows)
    always = [name for name, mask in limits.items() if mask.all()]
    changing = {name: mask for name, mask in limits.items() if not mask.all()}
    empty = "nothing else" if always else "nothing"
    labels = [_label(names) or empty for names in names_at(changing, count)]
    if len(set(labels)) > MOST_SETS:
        labels = _tallies(sheet, changing)
    common = [label for label, _ in Counter(labels).most_common(len(MARKERS))]
    marks = np.array([label if label in common else "other limits" for label in labels])
    groups = [
        Group(label, np.flatnonzero(marks == label), {"color": f"C{i + (i >= 7)}", "marker": MARKERS[i]})
        for i, label in enumerate(sorted(common, key=labels.index))
    ]
    if (others := np.flatnonzero(marks == "other limits")).size:
        groups.append(Group("other limits", others, {"color": "C7", "marker": "."}))  # C7 is grey
    return groups, always


def _tallies(sheet: Sheet, changing: dict[str, Array]) -> list[str]:
    """Labels for too many different sets of limits: the constraints alone if that helps, or else a count."""
    constraints = {name: mask for name, mask in changing.items() if name in sheet.binding_constraints}
    sets = names_at(constraints, len(sheet.rows))
    if 1 < len(set(sets)) <= MOST_SETS:
        return [f"{_label(names) or 'no further constraint'} (bounds aside)" for names in sets]
    counts = np.sum(list(changing.values()), axis=0)
    width = 1 + np.ptp(counts) // len(MARKERS)
    lows = counts - (counts - counts.min()) % width
    return [
        f"further limits: {low} to {low + width - 1}" if width > 1 else f"further limits: {low}"
        for low in lows
    ]


def _label(names: tuple[str, ...] | list[str]) -> str:
    more = f" and {len(names) - MOST_NAMES} more" if len(names) > MOST_NAMES else ""
    return textwrap.fill(", ".join(names[:MOST_NAMES]) + more, 36)


def _draw_front(figure: Any, sheet: Sheet, groups: list[Group]) -> list[Any]:
    """Returns a line of each group, for the legend."""
    names = list(sheet.objectives)
    F = np.column_stack(list(sheet.objectives.values()))
    ax = figure.add_subplot(projection="3d" if len(names) == 3 else None)
    if len(names) in (2, 3):
        for group in groups:
            ax.plot(*F[group.rows].T, linestyle="", markersize=5, label=group.label, **group.style)
        for axis, name in zip("xyz", names):
            getattr(ax, f"set_{axis}label")(name, **AS_TEXT)
        if len(names) == 3:
            ax.view_init(25, 45)  # from the side on which the front is not seen edge on
            ax.set_box_aspect(None, zoom=0.9)
        return list(ax.lines)
    shares = _shares(F, F.min(0), F.max(0))
    places = np.arange(len(names))
    style = {"linewidth": 0.8, "markersize": 3, "alpha": 0.7}
    lines = [ax.plot(places, shares[one.rows].T, label=one.label, **style, **one.style)[0] for one in groups]
    ticks = [
        f"{name}\n{_text(own.min(), own)}\nto {_text(own.max(), own)}"
        for name, own in sheet.objectives.items()
    ]
    every = slice(None, None, 1 + (len(names) - 1) // MOST_PANELS)
    ax.set_xticks(places[every], ticks[every], fontsize="small", **AS_TEXT)
    ax.set_yticks([0, 1], ["least", "most"])
    return lines


def _draw_panels(figure: Any, sheet: Sheet, groups: list[Group]) -> None:
    """Each variable along the front, with the bounds that it reaches."""
    count = len(sheet.variables)
    constant = _are_constant(sheet)
    columns = 1 if count <= 5 else 2
    axes = figure.subplots(-(-count // columns), columns, sharex=True, squeeze=False).ravel()
    for i, (ax, name) in enumerate(zip(axes, sheet.variables)):
        x = sheet.X[:, i]
        low = sheet.lower[i]
        high = sheet.upper[i]
        for group in groups:
            ax.plot(group.rows, x[group.rows], linestyle="", markersize=3.5, **group.style)
        for side, bound in ("min", low), ("max", high):
            if f"{name} at {side}" in sheet.binding_bounds:
                ax.axhline(bound, color="0.6", linestyle=":", zorder=0)
        if constant[i] and 0 < high - low < np.inf:  # or the axis would magnify rounding
            ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        if name in sheet.options:
            used = np.unique(x)
            ax.set_yticks(used, [str(sheet.options[name][int(number)]) for number in used], **AS_TEXT)
            ax.set_ylim(used[0] - 0.5, used[-1] + 0.5)
        elif isinstance(sheet.variables[name][0], int):
            ax.yaxis.get_major_locator().set_params(integer=True, min_n_ticks=1)
        ax.set_ylabel(name, **AS_TEXT)
    for ax in axes[count - columns : count]:
        _label_designs(ax, sheet, 6 // columns + 1)
    for ax in axes[count:]:
        ax.remove()


def _draw_heat_map(figure: Any, sheet: Sheet) -> None:
    """A row for each variable, and a column for each design."""
    names = list(sheet.variables)
    X = sheet.X
    # Loose bounds would leave one colour, so each variable is shown in its own range.
    shares = np.where(_are_constant(sheet), np.nan, _shares(X, X.min(0), X.max(0)))
    ax = figure.add_subplot(facecolor="0.85")
    image = ax.imshow(shares.T, aspect="auto", vmin=0, vmax=1, interpolation="nearest")
    rows = range(0, len(names), 1 + (len(names) - 1) // MOST_TICKS)
    ax.set_yticks(rows, [names[row] for row in rows], fontsize="small", **AS_TEXT)
    _label_designs(ax, sheet, 6)
    bar = figure.colorbar(image, label="Value in its range along the front; grey if constant")
    bar.set_ticks([0, 1], labels=["least", "most"])


def _label_designs(ax: Any, sheet: Sheet, ticks: int) -> None:
    """Designs stand at equal distances, so a steep stretch of the front gets as much room as a flat one."""
    name, f = next(iter(sheet.objectives.items()))
    rows = np.unique(np.linspace(0, len(f) - 1, ticks).round().astype(int))
    ax.set_xticks(rows, [_text(value, f) for value in f[rows]])
    ax.set_xlabel(f"Designs, by {name}", **AS_TEXT)
    ax.tick_params(labelbottom=True)


def _are_constant(sheet: Sheet) -> Mask:
    width = widths_at(sheet.X, sheet.lower, sheet.upper).max(0)
    changes = np.ptp(sheet.X, axis=0) / np.where(width > 0, width, 1)
    return np.asarray(changes <= CONSTANT * changes.max())


def _text(value: float, among: Array) -> str:
    """With the digits that tell the values apart."""
    extent = np.ptp(among) or abs(value) or 1
    return f"{round(value, 3 - int(np.floor(np.log10(extent)))) + 0.0:.8g}"


def _shares(values: Array, low: Array, high: Array) -> Array:
    return (values - low) / np.where(high > low, high - low, 1)

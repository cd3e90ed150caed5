"""The kinds of panel that the dashboard uses, styled alike."""

from grafana_foundation_sdk.builders import common, heatmap, prometheus, stat, timeseries
from grafana_foundation_sdk.builders import dashboard as builders
from grafana_foundation_sdk.builders.statetimeline import Panel as StateTimeline
from grafana_foundation_sdk.cog.builder import Builder
from grafana_foundation_sdk.cog.variants import Dataquery
from grafana_foundation_sdk.models import common as options
from grafana_foundation_sdk.models import dashboard as models
from grafana_foundation_sdk.models.heatmap import HeatmapColorMode
from grafana_foundation_sdk.models.prometheus import PromQueryFormat

DATA_SOURCE = models.DataSourceRef(type_val="prometheus", uid="${datasource}")

State = tuple[str, str]
"""A text and its colour."""


def _query(expression: str, ref_id: str = "A") -> prometheus.Dataquery:
    return prometheus.Dataquery().datasource(DATA_SOURCE).expr(expression).ref_id(ref_id)


def _thresholds(base: str, *steps: tuple[float, str]) -> builders.ThresholdsConfig:
    return (
        builders.ThresholdsConfig()
        .mode(models.ThresholdsMode.ABSOLUTE)
        .steps([models.Threshold(color=base), *(models.Threshold(*step) for step in steps)])
    )


def states(zero: State, one: State) -> list[models.ValueMapping]:
    """Shows a gauge that is 0 or 1 as words."""
    results = {"0": models.ValueMappingResult(*zero), "1": models.ValueMappingResult(*one)}
    return [models.ValueMap(results)]


def figure(
    title: str, description: str, unit: str, expression: str, *steps: tuple[float, str]
) -> stat.Panel:
    """One current number, green until it reaches the first of `steps`."""
    return (
        stat.Panel()
        .title(title)
        .description(description)
        .datasource(DATA_SOURCE)
        .with_target(_query(expression).instant())
        .unit(unit)
        .reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
        .graph_mode(options.BigValueGraphMode.NONE)
        .thresholds(_thresholds("green", *steps))
        .span(4)
        .height(4)
    )


def graph(title: str, description: str, unit: str, lines: dict[str, str]) -> timeseries.Panel:
    """Lines over time. `lines` maps each legend to its query."""
    queries: list[Builder[Dataquery]] = [
        _query(expression, chr(ord("A") + index)).range().legend_format(legend)
        for index, (legend, expression) in enumerate(lines.items())
    ]
    return (
        timeseries.Panel()
        .title(title)
        .description(description)
        .datasource(DATA_SOURCE)
        .targets(queries)
        .unit(unit)
        .min(0)
        .show_points(options.VisibilityMode.NEVER)
        .legend(
            common.VizLegendOptions()
            .show_legend(True)
            .display_mode(options.LegendDisplayMode.LIST)
            .placement(options.LegendPlacement.BOTTOM)
        )
        .tooltip(
            common.VizTooltipOptions()
            .mode(options.TooltipDisplayMode.MULTI)
            .sort(options.SortOrder.DESCENDING)
        )
        .span(8)
        .height(8)
    )


def heat_map(title: str, description: str, unit: str, buckets: str) -> heatmap.Panel:
    """A histogram over time, from a query that keeps only the `le` label."""
    return (
        heatmap.Panel()
        .title(title)
        .description(description)
        .datasource(DATA_SOURCE)
        .with_target(
            _query(buckets).range().format(PromQueryFormat.HEATMAP).legend_format("{{le}}")
        )
        .calculate(False)
        .color(
            heatmap.HeatmapColorOptions().mode(HeatmapColorMode.SCHEME).scheme("Oranges").steps(64)
        )
        .y_axis(heatmap.YAxisConfig().unit(unit))
        .mode(options.TooltipDisplayMode.SINGLE)
        .max_data_points(120)
        .span(8)
        .height(8)
    )


def timeline(
    title: str, description: str, legend: str, expression: str, mappings: list[models.ValueMapping]
) -> StateTimeline:
    """A coloured band for each series."""
    return (
        StateTimeline()
        .title(title)
        .description(description)
        .datasource(DATA_SOURCE)
        .with_target(_query(expression).range().legend_format(legend))
        .mappings(mappings)
        # Coloured by thresholds, the panel would show their ranges instead of the words.
        .color_scheme(builders.FieldColor().mode(models.FieldColorModeId.FIXED).fixed_color("gray"))
        .merge_values(True)
        .fill_opacity(80)
        .legend(common.VizLegendOptions().show_legend(False))
        .span(8)
        .height(8)
    )

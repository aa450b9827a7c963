"""A plan that keeps to the method's file format."""

from dataclasses import replace

from zssvd_pl.compression.plan.formats import Format, FormatOptions
from zssvd_pl.compression.plan.method import Method
from zssvd_pl.compression.plan.plan import Plan
from zssvd_pl.compression.plan.workload import Resources, Workload
from zssvd_pl.errors import ZSSVDError, require_accepted
from zssvd_pl.export.base import Exporter
from zssvd_pl.model.source.dense import SourceModel


def make_plan(
    source: SourceModel,
    loaded: bool,
    method: Method,
    resources: Resources,
    work: Workload,
    options: FormatOptions,
    require_format: bool,
    is_stored: bool,
) -> Plan:
    """A format that cannot hold the model is left out with a notice, unless it is required. A run that `is_stored`
    opens whatever it has lost."""

    def made(method: Method) -> Plan:
        kind = Exporter.named(method.format) if method.format else Format
        plan = Plan.make(source, loaded, method, kind(source, options), resources, work)
        require_accepted([] if is_stored else plan.notices, options.accept)
        return plan

    try:
        return made(method)
    except ZSSVDError as error:
        if require_format or not method.format:
            raise
        plan = made(replace(method, format=None))
        plan.notices.append(f"The model is not written as {method.format}. {str(error).partition('. ')[0]}.")
        return plan

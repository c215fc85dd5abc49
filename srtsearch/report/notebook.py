"""A result as a notebook shows it."""

from srtsearch.analysis.result import Deconvolution
from srtsearch.report.images import before_and_after
from srtsearch.report.page import embedded, rendered
from srtsearch.report.style import figure_bytes


def result_html(result: Deconvolution) -> str:
    picture = embedded(figure_bytes(before_and_after(result)))
    return rendered("result.html.jinja", result=result, picture=picture)

"""What all figures share."""

import io
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#a23b8a", "#707070"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#e69f00", "#56b4e9")
DPI = 110
SCORE_NAMES = {"rmse": "RMSE", "deviance": "deviance"}


def plain(text: str) -> str:
    """A user's text, which must not be read as mathematics."""
    return text.replace("$", r"\$")


def log_label(symbol: str, values: Iterable[float]) -> str:
    return f"log₁₀ {symbol}" + (f" (the lowest is {symbol} = 0)" if 0 in values else "")


def weights_text(mu: float, gamma: float, coupling: float = 0.0) -> str:
    text = f"μ = {mu:.3g}, γ = {gamma:.3g}"
    return f"{text}, coupling {coupling:.3g}" if coupling else text


def figure_bytes(figure: Figure, kind: str = "png") -> bytes:
    buffer = io.BytesIO()
    with _any_script():
        options = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(buffer, format=kind, dpi=max(figure.dpi, DPI), **options)  # type: ignore[arg-type]
    return buffer.getvalue()


def figure_in(figure: Figure, kinds: Iterable[str]) -> dict[str, bytes]:
    """Lay it out once for all kinds of file, which would each draw it once more for that."""
    if engine := figure.get_layout_engine():
        figure.set_dpi(max(figure.dpi, DPI))
        FigureCanvasAgg(figure)
        with _any_script():
            engine.execute(figure)
        figure.set_layout_engine(None)
    return {kind: figure_bytes(figure, kind) for kind in kinds}


@contextmanager
def _any_script() -> Iterator[None]:
    """A band's name may be in a script that the font lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield

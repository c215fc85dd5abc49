"""What all figures share."""

import io
import warnings
from collections.abc import Iterable

from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, PURPLE, GREY = "#0072b2", "#d55e00", "#009e73", "#a23b8a", "#707070"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, "#e69f00", "#56b4e9")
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
    with warnings.catch_warnings():
        # A band's name may be in a script that the font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        options = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
        figure.savefig(buffer, format=kind, dpi=max(figure.dpi, 110), **options)  # type: ignore[arg-type]
    return buffer.getvalue()

"""The explorer that `srtsearch dashboard` serves. It uses the public API only."""

import marimo

app = marimo.App(width="medium", app_title="srtsearch explorer")


@app.cell
def _():
    import base64
    import io
    import os
    from html import escape

    import marimo as mo

    import srtsearch

    def text(content):
        """Names and warnings are users' text, so they never pass through Markdown."""
        return mo.Html(f"<p>{escape(content)}</p>")

    def picture(figure, alt):
        png = io.BytesIO()
        figure.savefig(png, format="png", dpi=100)
        # Inline, because marimo withdraws an image file while the browser may still be loading it.
        source = base64.b64encode(png.getvalue()).decode()
        return mo.Html(f'<img src="data:image/png;base64,{source}" alt="{alt}" width="100%">')

    out, mlflow_ui = os.environ.get("SRTSEARCH_OUT", "runs"), os.environ.get("SRTSEARCH_MLFLOW_UI")
    return escape, mlflow_ui, mo, out, picture, srtsearch, text


@app.cell
def _(mo):
    rescan = mo.ui.button(label="Look for new sweeps")
    mo.hstack([mo.md("# srtsearch explorer"), rescan], align="center")
    return (rescan,)


@app.cell
def _(mo, out, rescan, srtsearch, text):
    _ = rescan.value
    found = srtsearch.sweeps(out)
    mo.stop(not found, text(f"No sweep in {out} yet. Start one with srtsearch run."))
    sweep = mo.ui.dropdown(found, next(iter(found)), label="Sweep")
    return found, sweep


@app.cell
def _(mo, sweep):
    band = mo.ui.dropdown(sweep.value.bands, sweep.value.bands[0], label="Band")
    return (band,)


@app.cell
def _(band, found, mo, sweep):
    _others = {
        name: other
        for name, other in found.items()
        if other is not sweep.value and band.value in other.bands
    }
    overlay = mo.ui.multiselect(_others, label="Overlay")
    refresh = mo.ui.refresh(["2s", "10s", "1m"], default_interval="2s", label="Watch")
    mo.hstack([sweep, band, overlay, refresh], justify="start", gap=2, wrap=True)
    return overlay, refresh


@app.cell
def _(mo):
    # Only news should redraw the map; the timer alone must not.
    news, set_news = mo.state(None)
    return news, set_news


@app.cell
def _(band, news, overlay, refresh, set_news, sweep):
    _ = refresh.value
    _now = [
        (len(each.trials(band.value)), each.selection(band.value), each.mlflow_page(band.value))
        for each in (sweep.value, *overlay.value)
    ]
    if _now != news():
        set_news(_now)


@app.cell
def _(band, escape, mlflow_ui, mo, news, overlay, picture, sweep, text):
    news()
    _parts = []
    for _each in (sweep.value, *overlay.value):
        _chosen, _page = _each.selection(band.value), _each.mlflow_page(band.value)
        _line = f"{_each.name}, band {band.value}: {len(_each.trials(band.value))} trials, "
        if _chosen:
            _line += (
                f"{_chosen['rule']} selects μ = {_chosen['mu']:.3g}, γ = {_chosen['gamma']:.3g}"
            )
            _line += f", coupling {_chosen['coupling']:.3g}" if "coupling" in _chosen else ""
            _line += f"; {len(_chosen['dropped'])} pairs dropped" if "dropped" in _chosen else ""
            _line += "".join(f"; {_k}: {_v}" for _k, _v in _chosen.get("choices", {}).items())
        else:
            _line += "no selection yet"
        _row = [text(_line)]
        if mlflow_ui and _page:
            _target = escape(mlflow_ui + _page)
            _style = "color: #0063a0; text-decoration: underline"
            _row.append(
                mo.Html(f'<a href="{_target}" target="_blank" style="{_style}">Open in MLflow</a>')
            )
        _parts.append(mo.hstack(_row, justify="start", gap=1))
        _parts += [mo.callout(text(each), "warn") for each in (_chosen or {}).get("warnings", [])]
    _map = sweep.value.plot_scores(band.value, *overlay.value)
    mo.vstack([*_parts, picture(_map, "Mean score over mu and gamma")])


@app.cell
def _(band, mo, sweep):
    grid = dict(zip(("mu", "gamma"), sweep.value.grid(band.value), strict=True))
    grid["coupling"] = sweep.value.couplings(band.value)
    _chosen = {"coupling": 0, **(sweep.value.selection(band.value) or {})}

    def _slider(name, label):
        values = grid[name]
        at = values.index(_chosen[name]) if _chosen.get(name) in values else len(values) // 2
        return mo.ui.slider(
            0,
            max(len(values) - 1, 1),
            value=at,
            debounce=True,
            label=label,
            disabled=len(values) < 2,
        )

    mu, gamma = _slider("mu", "μ (smoothness)"), _slider("gamma", "γ (flux)")
    coupling = _slider("coupling", "coupling")
    _sliders = [mu, gamma, *[coupling] * any(grid["coupling"])]
    mo.hstack([mo.md("## Refit"), *_sliders], justify="start", align="center", gap=3)
    return coupling, gamma, grid, mu


@app.cell
def _(band, coupling, gamma, grid, mo, mu, picture, sweep, text):
    _weights = grid["mu"][mu.value], grid["gamma"][gamma.value], grid["coupling"][coupling.value]
    _fit = sweep.value.fit(band.value, *_weights)
    _at = f"μ = {_fit.mu:.3g}, γ = {_fit.gamma:.3g}"
    _at += f", coupling {_fit.coupling:.3g}" if _fit.coupling else ""
    mo.vstack(
        [
            text(f"Refitted at {_at}: cost {_fit.cost:.2f}"),
            *(mo.callout(text(advice), "warn") for advice in _fit.flags.values()),
            picture(sweep.value.plot_fit(_fit), "Observed and refitted images"),
        ]
    )


if __name__ == "__main__":
    app.run()

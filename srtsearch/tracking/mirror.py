"""Brings MLflow up to date with a sweep's folder. Doing so twice adds nothing."""

import hashlib
import json
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.entities import Metric, Param, Run, RunTag

from srtsearch.outputs.folder import Manifest, SweepFolder
from srtsearch.outputs.trials_csv import read_trials
from srtsearch.search.trial import Trial
from srtsearch.tracking import labels

BAND_KEY = "srtsearch.band_id"
TRIAL_KEY = "srtsearch.trial_id"
RESULTS_KEY = "srtsearch.results_sha256"


class Mirror:
    def __init__(self, client: MlflowClient, experiment: str, folder: SweepFolder) -> None:
        self._client, self._experiment, self._folder = client, experiment, folder
        self._parents: dict[str, Run] = {}
        self._children: dict[str, dict[str, Run | None]] = {}
        self._sizes: dict[str, int] = {}

    def update(self, finished: bool) -> None:
        """Log the trials that are new, and when the sweep has `finished`, its results."""
        manifest = self._folder.manifest()
        for band in manifest.bands:
            if band not in self._parents:
                self._open(manifest, band)
            self._log_trials(band)
            if finished and self._folder.selection_path(band).exists():
                self._log_results(manifest, band)

    def _open(self, manifest: Manifest, band: str) -> None:
        """Find or make the band's run, and note which trials it has."""
        # A hash, because a band's name cannot be quoted safely in MLflow's filters.
        key = hashlib.sha256(f"{manifest.id}/{band}".encode()).hexdigest()[:32]
        parent = next(self._search(BAND_KEY, key), None) or self._client.create_run(
            self._experiment,
            tags={BAND_KEY: key, **labels.sweep_tags(self._folder.path.name, band)},
            run_name=f"{self._folder.path.name} / {band}",
        )
        if not parent.data.params:
            self._log(parent, params=labels.sweep_params(manifest, band))
        # None marks a whole run; the others were cut short, and are completed.
        self._children[band] = {
            run.data.tags.get(TRIAL_KEY, ""): None if run.info.status == "FINISHED" else run
            for run in self._search("mlflow.parentRunId", parent.info.run_id)
        }
        self._parents[band] = parent

    def _log_trials(self, band: str) -> None:
        path, children = self._folder.trials_path(band), self._children[band]
        size = path.stat().st_size if path.exists() else 0
        if size == self._sizes.get(band):
            return
        for trial in read_trials(path):
            key = f"{trial.mu!r}/{trial.gamma!r}/{trial.fold}"
            if children.get(key, True) is not None:
                self._log_trial(band, trial, key, children.get(key))
                children[key] = None
        self._sizes[band] = size

    def _log_trial(self, band: str, trial: Trial, key: str, begun: Run | None) -> None:
        ended = round(trial.ended * 1000)
        tags = {TRIAL_KEY: key, "mlflow.parentRunId": self._parents[band].info.run_id}
        run = begun or self._client.create_run(
            self._experiment,
            start_time=ended - round(trial.seconds * 1000),
            tags=tags | labels.trial_tags(trial),
            run_name=f"{trial.pair} fold={trial.fold}",
        )
        self._log(run, labels.trial_params(trial), labels.trial_metrics(trial), when=ended)
        self._client.set_terminated(run.info.run_id, end_time=ended)

    def _log_results(self, manifest: Manifest, band: str) -> None:
        parent, files = self._parents[band], self._artifacts(band)
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()
        if parent.data.tags.get(RESULTS_KEY) == digest:
            return
        for path in files:
            self._client.log_artifact(parent.info.run_id, str(path))
        selection = json.loads(self._folder.selection_path(band).read_bytes())
        tags = labels.result_tags(selection, manifest.bands[band].inputs)
        self._log(parent, metrics=labels.result_metrics(selection), tags=tags)
        self._client.set_terminated(parent.info.run_id)
        self._client.set_tag(parent.info.run_id, RESULTS_KEY, digest)

    def _artifacts(self, band: str) -> list[Path]:
        sweep = self._folder.path
        kinds = {".json", ".csv", ".fits", ".png", ".html"}
        files = (*sweep.iterdir(), *(sweep / band).iterdir())
        return sorted(path for path in files if path.suffix in kinds and path.is_file())

    def _search(self, tag: str, value: str) -> Iterator[Run]:
        token = None
        while True:
            page = self._client.search_runs(
                [self._experiment], f"tags.`{tag}` = '{value}'", max_results=1000, page_token=token
            )
            yield from page
            if not (token := page.token):
                return

    def _log(
        self,
        run: Run,
        params: Mapping[str, Any] | None = None,
        metrics: Mapping[str, float] | None = None,
        tags: Mapping[str, str] | None = None,
        when: int | None = None,
    ) -> None:
        when = when or round(time.time() * 1000)
        self._client.log_batch(
            run.info.run_id,
            [Metric(name, float(value), when, 0) for name, value in (metrics or {}).items()],
            [Param(name, str(value)) for name, value in (params or {}).items()],
            [RunTag(name, value) for name, value in (tags or {}).items()],
            synchronous=True,
        )

"""Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from normocc.runtime._line import clock
from normocc.runtime._line.board import FAULTS
from normocc.runtime._line.parts import Cause, Part
from normocc.runtime._line.station import Station


class Metrics(Collector):
    def __init__(self, station: Station) -> None:
        self._station, self._registry = station, CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._seconds = Histogram(
            "normocc_verdict_seconds",
            "From a frame's arrival to its recorded verdict.",
            buckets=(0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2),
            registry=self._registry,
        )
        self._scores = Histogram(
            "normocc_score_ratio",
            "Scores over the threshold.",
            buckets=(0.5, 0.6, 0.7, 0.8, 0.9, 1, 1.25, 1.5, 2, 4),
            registry=self._registry,
        )
        station.ledger.listeners.append(self._observe)

    def _observe(self, part: Part) -> None:
        if part.result:
            self._seconds.observe(clock.now() - part.acquired)
            self._scores.observe(part.result.score / part.result.threshold)

    def collect(self) -> Iterator[Metric]:
        station, board = self._station, self._station.board
        verdicts = CounterMetricFamily("normocc_verdicts", "Parts that were scored.", labels=["verdict"])
        for name in "ok", "ng":
            verdicts.add_metric([name], board.counts[name])
        errors = CounterMetricFamily("normocc_errors", "Parts that got no verdict.", labels=["cause"])
        for name in (each.name.lower() for each in Cause if each):
            errors.add_metric([name], board.counts[name])
        faults = GaugeMetricFamily("normocc_fault", "1 while this has a fault.", labels=["of"])
        for name in FAULTS:
            faults.add_metric([name], name in board.faults)
        yield from (verdicts, errors, faults)
        yield GaugeMetricFamily("normocc_ready", "1 while the station takes parts.", station.is_ready)
        yield GaugeMetricFamily("normocc_drift", "1 during a drift alarm.", bool(board.drift))
        yield GaugeMetricFamily("normocc_recipe", "The recipe's number.", station.recipe.number)

    def text(self) -> bytes:
        return generate_latest(self._registry)

"""`/metrics`. A product's figures are read when they are asked for, so a withdrawn one leaves none behind."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

from tt_patchcore.serving.mqtt import Publisher
from tt_patchcore.serving.products import Products
from tt_patchcore.serving.record.writer import Record

_BUCKETS = (*Histogram.DEFAULT_BUCKETS[:-1], 20, 30, 60, 120, 300)  # a full queue of large photos takes minutes


class Metrics(Collector):
    def __init__(self, products: Products, record: Record | None, publisher: Publisher | None) -> None:
        self._products, self._record, self._publisher = products, record, publisher
        self.registry = registry = CollectorRegistry()
        self.seconds = Histogram(
            "tt_patchcore_request_seconds", "From a request to its verdict.", registry=registry, buckets=_BUCKETS
        )
        self.queued = Gauge("tt_patchcore_queued_requests", "Accepted and not yet answered.", registry=registry)
        self.refused = Counter("tt_patchcore_refused", "Requests refused or failed.", ["status"], registry=registry)
        ProcessCollector(registry=registry)
        registry.register(self)

    def collect(self) -> Iterator[Metric]:
        serving, problems = self._products.serving, self._products.problems
        verdicts = CounterMetricFamily("tt_patchcore_inspections", "Photos judged.", labels=["model", "verdict"])
        drift = GaugeMetricFamily("tt_patchcore_drift", "1 while the photos have drifted.", labels=["model"])
        files = InfoMetricFamily("tt_patchcore_checkpoint", "The checkpoint that serves.", labels=["model"])
        broken = GaugeMetricFamily("tt_patchcore_checkpoint_broken", "1 while its file is refused.", labels=["model"])
        for name, product in serving.items():
            for verdict, count in product.history.counts.items():
                verdicts.add_metric([name, verdict], count)
            if product.drift.watching:
                drift.add_metric([name], product.drift.message is not None)
            files.add_metric([name], {"sha256": product.checkpoint.sha256})
        for name in sorted({*serving, *problems}):
            broken.add_metric([name], name in problems)
        yield from (verdicts, drift, files, broken)
        gauges: list[tuple[str, str, float]] = []
        if (record := self._record) is not None:
            gauges += [
                ("kept_bytes", "Of kept photos and their cards.", record.keep.used),
                ("keep_failing", "1 while photos cannot be kept.", bool(record.keeping_problem)),
                ("record_failing", "1 while results cannot be recorded.", bool(record.recording_problem)),
            ]
        if self._publisher is not None:
            gauges.append(("mqtt_connected", "1 while the broker is reached.", self._publisher.problem is None))
        yield from (GaugeMetricFamily(f"tt_patchcore_{name}", text, value) for name, text, value in gauges)

"""`/metrics`. A product's figures are read when they are asked for, so a withdrawn one leaves none behind."""

from collections.abc import Iterator

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, Metric, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

from tt_patchcore.serving.keep import Keep
from tt_patchcore.serving.products import Products


class Metrics(Collector):
    def __init__(self, products: Products, keep: Keep | None) -> None:
        self._products, self._keep = products, keep
        self.registry = registry = CollectorRegistry()
        self.seconds = Histogram("tt_patchcore_request_seconds", "From a request to its verdict.", registry=registry)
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
        if (keep := self._keep) is not None:
            yield GaugeMetricFamily("tt_patchcore_kept_bytes", "Of kept photos and their cards.", keep.used)
            yield GaugeMetricFamily("tt_patchcore_keep_failing", "1 while photos cannot be kept.", bool(keep.problem))

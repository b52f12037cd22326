"""`tt-patchcore serve`."""

import gc
from importlib.util import find_spec
from pathlib import Path

from tt_patchcore.commands import options as opt


def serve(
    models: str,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    keep: str | None = None,
    keep_mb: float = 1000,
    max_mb: float = 64,
    queue: int = 32,
    min_area: float = 0,
    device: opt.Device = "auto",
    keep_days: float = 365,
    keep_passed: int = 200,
    mqtt: str | None = None,
) -> None:
    """Answer POST /models/NAME/inspect for each NAME.ckpt in a folder, and show the operator's page at /.

    Checkpoints that are added, replaced or removed are followed without a restart.

    Args:
        models: The folder of checkpoints.
        host: The address to listen on. Any but loopback needs a token in the variable TT_PATCHCORE_TOKEN.
        port: The port; 0 takes a free one.
        keep: A folder for the record of every verdict, for flagged photos, and for a sample of passed ones.
        keep_mb: The most megabytes of photos to keep. The oldest photos that nobody has filed make room.
        max_mb: The most megabytes in one request.
        queue: How many photos may wait for their verdict. Further ones get status 503.
        min_area: Regions of fewer pixels of the photo are ignored, and a photo with no other region is good.
        keep_days: For how long a result stays in the record.
        keep_passed: The most passed photos to keep of each product.
        mqtt: A broker to publish results to: mqtt://HOST:PORT/PREFIX, or mqtts://. USER@ may precede the host, with
            the password in the variable TT_PATCHCORE_MQTT_PASSWORD.
    """
    if not all(map(find_spec, ("fastapi", "prometheus_client", "python_multipart", "uvicorn", *["paho"] * bool(mqtt)))):
        raise ImportError('The server needs the serve extra. In the project\'s folder, run `pip install ".[serve]"`.')
    from tt_patchcore.serving import server

    token = server.read_token(host)
    with server.bind(host, port) as listener:
        from tt_patchcore.inspection.inspector import Inspector
        from tt_patchcore.serving.app import create_app
        from tt_patchcore.serving.mqtt import Broker, Publisher
        from tt_patchcore.serving.products import Products
        from tt_patchcore.serving.record.photos import Keep
        from tt_patchcore.serving.record.writer import Record
        from ttpc.support.checks import check_range, positive_int

        for name, value in {
            "keep_mb": keep_mb,
            "keep_passed": keep_passed,
            "max_mb": max_mb,
            "min_area": min_area,
        }.items():
            check_range(value, name, 0)
        check_range(keep_days, "keep_days", 1, 36_500)
        broker, record = None if mqtt is None else Broker.at(mqtt), None
        products = Products(Path(models), lambda file: Inspector(file, min_area, device=device))
        server.start_log()
        if keep is not None:
            record = Record(Keep(Path(keep), int(keep_mb * 1e6), keep_passed), keep_days, broker is not None)
            products.recall = record.history
        publisher = broker and Publisher(broker, products, record)
        app = create_app(products, record, token, int(max_mb * 1e6), positive_int(queue, "queue"), publisher)
        gc.freeze()  # or each full collection would walk all of torch, and hold up a verdict
        products.refresh(progress=True)
        print(f"{models}: {len(products.serving):,} loaded, {len(products.problems):,} refused.")
        server.run(app, listener)

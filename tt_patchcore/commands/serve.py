"""`tt-patchcore serve`."""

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
) -> None:
    """Answer POST /models/NAME/inspect for each NAME.ckpt in a folder, and show the operator's page at /.

    Checkpoints that are added, replaced or removed are followed without a restart.

    Args:
        models: The folder of checkpoints.
        host: The address to listen on. Any but loopback needs a token in the variable TT_PATCHCORE_TOKEN.
        port: The port; 0 takes a free one.
        keep: A folder for flagged photos, which the operator can then file as false alarms or defects.
        keep_mb: The most megabytes to keep. The oldest photos that nobody has filed make room.
        max_mb: The most megabytes in one request.
        queue: How many photos may wait for their verdict. Further ones get status 503.
        min_area: Regions of fewer pixels of the photo are ignored, and a photo with no other region is good.
    """
    if not all(map(find_spec, ("fastapi", "prometheus_client", "python_multipart", "uvicorn"))):
        raise ImportError('The server needs the serve extra. In the project\'s folder, run `pip install ".[serve]"`.')
    from tt_patchcore.serving import server

    token = server.read_token(host)
    with server.bind(host, port) as listener:
        from tt_patchcore.inspection.inspector import Inspector
        from tt_patchcore.serving.app import create_app
        from tt_patchcore.serving.keep import Keep
        from tt_patchcore.serving.products import Products
        from ttpc.support.checks import check_range, positive_int

        for name, value in (("keep_mb", keep_mb), ("max_mb", max_mb), ("min_area", min_area)):
            check_range(value, name, 0)
        products = Products(Path(models), lambda file: Inspector(file, min_area, device=device))
        kept = None if keep is None else Keep(Path(keep), int(keep_mb * 1e6))
        app = create_app(products, kept, token, int(max_mb * 1e6), positive_int(queue, "queue"))
        server.start_log()
        products.refresh(progress=True)
        print(f"{models}: {len(products.serving):,} loaded, {len(products.problems):,} refused.")
        server.run(app, listener)

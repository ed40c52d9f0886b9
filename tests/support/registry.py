"""A stand-in registry on loopback: `python registry.py < ROOTFS.tar`. It prints its port.

Every name has that image, except that `missing` has none, and `stuck` has one that never arrives.
"""

import gzip
import hashlib
import json
import platform
import sys
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

_TYPE = "application/vnd.docker."
_MANIFEST = f"{_TYPE}distribution.manifest.v2+json"


def digest(data):
    return f"sha256:{hashlib.sha256(data).hexdigest()}"


def described(kind, data):
    return {"mediaType": _TYPE + kind, "size": len(data), "digest": digest(data)}


def image(tarball):
    """Its manifest, config and layer."""
    layer = gzip.compress(tarball, 1)
    settings = {
        "os": "linux",
        "architecture": "arm64" if platform.machine() == "aarch64" else "amd64",
        "config": {"Env": ["PATH=/bin", "ORIGIN=registry"], "Entrypoint": ["/bin/false"]},
        "rootfs": {"type": "layers", "diff_ids": [digest(tarball)]},
    }
    config = json.dumps(settings).encode()
    manifest = {
        "schemaVersion": 2,
        "mediaType": _MANIFEST,
        "config": described("container.image.v1+json", config),
        "layers": [described("image.rootfs.diff.tar.gzip", layer)],
    }
    return json.dumps(manifest).encode(), config, layer


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        stuck = "/stuck/" in self.path
        manifest, config, layer = image(bytes(1024)) if stuck else self.server.image
        blobs = {digest(blob): blob for blob in (config, layer)}
        body = manifest if "/manifests/" in self.path else blobs.get(self.path.split("/")[-1], b"")
        if stuck and "/blobs/" in self.path:
            threading.Event().wait()
        self.send_response(404 if "/missing/" in self.path else 200)
        self.send_header("Content-Type", _MANIFEST)
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Docker-Content-Digest", digest(body))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    do_HEAD = do_GET

    def handle(self):
        # Clients try TLS first, and would wait for the end of its first "line".
        if self.rfile.peek(1)[:1] == b"\x16":
            self.wfile.write(b"HTTP/1.0 400 Bad Request\r\n\r\n")
        else:
            super().handle()

    def log_message(self, *_):
        pass


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    server.image = image(sys.stdin.buffer.read())
    print(server.server_port, flush=True)
    server.serve_forever()

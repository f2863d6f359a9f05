"""A web server on loopback for a folder. It is a process of its own, since GDAL can hold the GIL while it waits."""

import re
import subprocess
import sys
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote


class Files(BaseHTTPRequestHandler):
    """Serves ranges. A file with ``NAME.busy`` beside it gets 503, and one under ``private`` needs ``?key=secret``.

    ``NAME.faults`` lists the statuses of the next requests for a file. 200 serves it, and 0 drops the connection.
    """

    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def do_HEAD(self):
        self.do_GET(body=False)

    def do_GET(self, body=True):
        name, _, query = self.path.partition("?")
        path = Path(sys.argv[1] + unquote(name))
        if Path(f"{path}.busy").exists():
            return self.send_error(503)
        if (faults := Path(f"{path}.faults")).exists():
            status, _, rest = faults.read_text().partition(" ")
            faults.write_text(rest)
            if status not in ("", "200"):
                self.close_connection = True
                return self.send_error(int(status)) if int(status) else None
        if "/private/" in name and query != "key=secret":
            return self.send_error(403)
        if not path.is_file():
            return self.send_error(404)
        data, asked = path.read_bytes(), re.match(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        self.send_response(206 if asked else 200)
        if asked:
            first, last = int(asked[1]), min(int(asked[2]), len(data) - 1)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
            data = data[first : last + 1]
        self.send_header("Content-Length", str(len(data)))
        self.end_headers()
        self.wfile.write(data * body)


@contextmanager
def serving(folder):
    """Yield the address of the folder."""
    command = [sys.executable, "-P", __file__, str(folder)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as process:
        try:
            yield f"http://127.0.0.1:{int(process.stdout.readline())}"
        finally:
            process.kill()


if __name__ == "__main__":
    ThreadingHTTPServer.request_queue_size = 64
    server = ThreadingHTTPServer(("127.0.0.1", 0), Files)
    print(server.server_port, flush=True)
    server.serve_forever()

"""Serves the dashboard's files. They hold no data, so they need no token."""

from functools import cache
from pathlib import Path

from starlette.requests import Request
from starlette.responses import Response

_FOLDER = Path(__file__).with_name("dashboard")
_TYPES = {
    ".html": "text/html",
    ".js": "text/javascript",
    ".css": "text/css",
    ".svg": "image/svg+xml",
}
_POLICY = (
    "default-src 'none'",
    *(f"{kind}-src 'self'" for kind in ("script", "style", "img", "connect")),
    *(f"{directive} 'none'" for directive in ("base-uri", "form-action", "frame-ancestors")),
    "require-trusted-types-for 'script'",
)
_HEADERS = {"Content-Security-Policy": "; ".join(_POLICY), "Referrer-Policy": "no-referrer"}


@cache
def files() -> dict[str, Path]:
    """Return the dashboard's files by URL path. No other file can be requested."""
    found = (path for path in _FOLDER.rglob("*") if path.suffix in _TYPES.keys() - {".html"})
    named = {f"/static/{path.relative_to(_FOLDER)}": path for path in found}
    return {"/": _FOLDER / "index.html", **named}


async def serve_file(request: Request) -> Response:
    """Respond with the dashboard file at the request's path."""
    path = files()[request.scope["path"]]
    return Response(path.read_bytes(), headers=_HEADERS, media_type=_TYPES[path.suffix])

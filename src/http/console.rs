//! Serves the console's files, which are part of the binary.

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use include_dir::{Dir, include_dir};

use crate::error::ApiError;
use crate::routing::Routes;
use crate::wire::PathParts;

static FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/console");

/// Nothing inline and nothing from elsewhere. Trusted types make a browser refuse to parse a string as markup.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; \
    base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'";

pub fn routes() -> Routes {
    Routes::new()
        .get("/", async |headers: HeaderMap| file("index.html", &headers), "The console")
        .also(|about| about.gives_any(&["text/html"]))
        .get(
            "/console/{*path}",
            async |headers: HeaderMap, PathParts(path): PathParts<String>| file(&path, &headers),
            "A file of the console",
        )
        .also(|about| about.gives_any(&["*/*"]))
}

fn file(path: &str, request: &HeaderMap) -> Result<Response, ApiError> {
    let content = FILES.get_file(path).ok_or_else(|| ApiError::not_found("file"))?.contents();
    let content_type = match path.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let tag = format!("\"{}\"", hex::encode(crate::store::sha256(content)));
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        // Asked for again each time, so that an upgrade never leaves a browser with files of two releases.
        (header::CACHE_CONTROL, "no-cache"),
        (header::ETAG, &tag),
    ];
    Ok(match request.get(header::IF_NONE_MATCH).is_some_and(|held| *held == tag) {
        true => (StatusCode::NOT_MODIFIED, headers).into_response(),
        false => (headers, content).into_response(),
    })
}

//! The files of `static/`, embedded in the binary.

use std::sync::LazyLock;

use axum::{
    extract::Path,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use fastset_protocol::Digest;
use include_dir::{Dir, include_dir};

use crate::failure::Failure;

static FILES: Dir = include_dir!("$CARGO_MANIFEST_DIR/static");

/// A hash of every file. Pages name it as a folder, so that a module's imports are of the same release.
static VERSION: LazyLock<String> = LazyLock::new(|| {
    let contents: Vec<_> = FILES.files().map(|file| file.contents()).collect();
    Digest::of_parts(&contents).to_string()[..10].to_owned()
});

/// Where a page finds the file, which a browser may then keep for good.
pub(crate) fn url(name: &str) -> String {
    format!("/static/{}/{name}", *VERSION)
}

pub(crate) async fn file(Path(path): Path<String>, request: HeaderMap) -> Result<Response, Failure> {
    let (version, name) = path.split_once('/').unwrap_or(("", &path));
    let file = FILES.get_file(name).ok_or_else(Failure::no_such_page)?;
    let media_type = match name.rsplit('.').next() {
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "text/plain; charset=utf-8",
    };
    let caching = if version == *VERSION { "public, max-age=31536000, immutable" } else { "no-cache" };
    let tag = format!("W/\"{}\"", *VERSION);
    let unchanged = request.get(header::IF_NONE_MATCH).is_some_and(|held| *held == tag);
    let headers = [(header::CONTENT_TYPE, media_type), (header::CACHE_CONTROL, caching), (header::ETAG, &tag)];
    Ok(match unchanged {
        true => (StatusCode::NOT_MODIFIED, headers).into_response(),
        false => (headers, file.contents()).into_response(),
    })
}

//! Gzip for large answers.

use axum::{Router, http::StatusCode, middleware::map_response, response::Response};
use tower_http::compression::{
    CompressionLayer, CompressionLevel,
    predicate::{DefaultPredicate, Predicate, SizeAbove},
};

/// An answer that fits a packet or two is sent as it is.
const COMPRESS_ABOVE_BYTES: u16 = 4096;

/// The status that a route gave.
#[derive(Clone, Copy)]
struct OwnStatus(StatusCode);

/// Compresses the answers of `routes` for clients that accept it.
///
/// A client that accepts no encoding on offer gets the plain answer, as RFC 9110 allows. The library would run the
/// route all the same, and send its answer under the status 406, so the route's own status is put back.
pub(crate) fn compress(routes: Router) -> Router {
    let large = DefaultPredicate::new().and(SizeAbove::new(COMPRESS_ABOVE_BYTES.into()));
    let compression = CompressionLayer::new().quality(CompressionLevel::Fastest).compress_when(large);
    routes.layer(map_response(keep_status)).layer(compression).layer(map_response(restore_status))
}

async fn keep_status(mut response: Response) -> Response {
    let status = OwnStatus(response.status());
    response.extensions_mut().insert(status);
    response
}

async fn restore_status(mut response: Response) -> Response {
    if let Some(OwnStatus(status)) = response.extensions_mut().remove() {
        *response.status_mut() = status;
    }
    response
}

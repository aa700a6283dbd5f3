//! Serves the document, and Swagger UI from inside the binary.

use axum::{
    Router,
    http::{HeaderValue, header},
    routing::get,
};
use tower_http::set_header::SetResponseHeaderLayer;
use utoipa_swagger_ui::{Config, SwaggerUi};

use super::{OpenApiVersion, openapi};

/// Swagger UI sets styles inline and embeds its icons. It may load nothing from elsewhere.
const POLICY: &str =
    "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; frame-ancestors 'none'";

pub(crate) fn router() -> Router {
    let document =
        |version| get(move || async move { ([(header::CONTENT_TYPE, "application/json")], openapi(version)) });
    let config = Config::new(["/openapi.json"]).validator_url("none").use_base_layout().display_operation_id(true);
    Router::from(SwaggerUi::new("/docs").config(config))
        .layer(SetResponseHeaderLayer::overriding(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY)))
        .route("/openapi.json", document(OpenApiVersion::V3_1))
        .route("/openapi-3.0.json", document(OpenApiVersion::V3_0))
}

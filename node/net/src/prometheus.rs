//! The process's Prometheus recorder.

use std::{sync::LazyLock, thread, time::Duration};

use axum::{
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use metrics_exporter_prometheus::{Matcher, PrometheusBuilder, PrometheusHandle};

const SECONDS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 30.0];
const COUNTS: [f64; 9] = [1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0, 16384.0, 65536.0];
/// Histogram samples pile up until they are folded into buckets, which must not depend on anyone scraping.
const UPKEEP: Duration = Duration::from_secs(2);

static RECORDER: LazyLock<PrometheusHandle> = LazyLock::new(|| {
    let builder = PrometheusBuilder::new().set_buckets(&COUNTS);
    let builder = builder.and_then(|b| b.set_buckets_for_metric(Matcher::Suffix("_seconds".into()), &SECONDS));
    let recorder = builder.expect("the buckets are not empty").build_recorder();
    let (handle, kept) = (recorder.handle(), recorder.handle());
    if metrics::set_global_recorder(recorder).is_ok() {
        thread::spawn(move || {
            loop {
                thread::sleep(UPKEEP);
                kept.run_upkeep();
            }
        });
    }
    handle
});

/// Starts recording what the `metrics` macros report. Call it before anything that keeps a metric's handle.
/// Calling it again does nothing.
pub fn install_metrics() {
    LazyLock::force(&RECORDER);
}

/// The answer to `GET /metrics`.
pub fn metrics_response() -> Response {
    install_metrics();
    if let Some(bytes) = resident_bytes() {
        metrics::describe_gauge!("process_resident_memory_bytes", "The memory that the process occupies.");
        metrics::gauge!("process_resident_memory_bytes").set(bytes);
    }
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], RECORDER.render()).into_response()
}

fn resident_bytes() -> Option<f64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?.split_whitespace().next()?;
    Some(kibibytes.parse::<f64>().ok()? * 1024.0)
}

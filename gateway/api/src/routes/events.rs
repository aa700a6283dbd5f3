//! The stream of settled messages.

use std::{convert::Infallible, time::Duration};

use axum::{
    body::Body,
    extract,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use fastset_index::Error;
use fastset_models::{Code, EventFilter};
use futures_util::{StreamExt, stream};
use tokio::time::{sleep, timeout};

use super::State;
use crate::{
    events::Listener,
    extract::{Query, decimal},
    reply::{Failure, Result},
};

/// Proxies drop connections that stay silent.
const KEEP_ALIVE: Duration = Duration::from_secs(15);
const RETRY: Duration = Duration::from_secs(1);

/// Stream settled messages
///
/// Server-sent events, oldest first. Each `settled` event has a receipt as its data. A `position` event comes on
/// connecting and after 15 s of silence. Every event has an id, and a reader that reconnects with the last one misses
/// nothing, however long it was away.
///
/// An id from before the gateway's history starts is `pruned`. A stream that the start overtakes ends with a `pruned`
/// event, whose data is that problem.
#[utoipa::path(get, path = "/v1/events", tag = "messages",
    params(EventFilter, ("Last-Event-ID" = Option<String>, Header, description = "The last event id that was read.",
        pattern = "^(0|[1-9][0-9]*)$")),
    responses((status = 200, description = "The stream.", body = String, content_type = "text/event-stream",
        example = "event: position\nid: 7\ndata: {}\n\n"), (status = 410)))]
pub(super) async fn stream_events(
    extract::State(gateway): State,
    headers: HeaderMap,
    Query(filter): Query<EventFilter>,
) -> Result<Response> {
    let last = headers.get("last-event-id").filter(|id| !id.is_empty());
    let last = last.map(|id| decimal("Last-Event-ID", id.to_str().unwrap_or_default())).transpose()?;
    let place = gateway.guard.waiters.take(None, 1)?;
    let start = match last.or(filter.after) {
        Some(start) if start <= gateway.index.position() => start,
        wanted => {
            let newest = gateway.index.sync().await?;
            wanted.or(Some(newest)).filter(|start| *start <= newest).ok_or_else(|| {
                Failure::malformed(format!("this gateway's event ids end at {newest}: that one is another's"))
            })?
        }
    };
    if let Err(pruned @ Error::Pruned(_)) = Box::pin(gateway.index.after(start, None, 1)).await {
        return Err(pruned.into());
    }
    let listening = Some((gateway.events.listen(filter.account, start), place));
    let rest = stream::unfold(listening, async |listening| {
        let (mut listener, place) = listening?;
        Some(match next_events(&mut listener).await {
            Ok(events) => (events, Some((listener, place))),
            Err(overtaken) => (last_words(&overtaken), None),
        })
    });
    let events = stream::iter([position(start)]).chain(rest).take_until(gateway.stop.clone().cancelled_owned());
    let headers = [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-cache")];
    Ok((headers, [("x-accel-buffering", "no")], Body::from_stream(events.map(Ok::<_, Infallible>))).into_response())
}

/// It fails only if the next events have been pruned.
async fn next_events(listener: &mut Listener) -> Result<Bytes> {
    // Boxed, so that an idle stream does not carry room for a database query.
    while timeout(KEEP_ALIVE, listener.ready()).await.is_ok() {
        match Box::pin(listener.read()).await {
            Ok(events) if events.is_empty() => {}
            Ok(events) => return Ok(events),
            Err(failure) if failure.code() == Code::Pruned => return Err(failure),
            Err(_) => {
                sleep(RETRY).await;
                break;
            }
        }
    }
    Ok(position(listener.advance()))
}

/// It has no id, so a reader that passes it over reconnects from where it was, and is refused.
fn last_words(failure: &Failure) -> Bytes {
    format!("event: pruned\ndata: {}\n\n", serde_json::json!(failure.0)).into()
}

fn position(id: u64) -> Bytes {
    format!("event: position\nid: {id}\ndata: {{}}\n\n").into()
}

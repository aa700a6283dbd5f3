//! The stream of settled messages, resumed wherever it breaks.

use std::time::Duration;

use fastset_models::{EventFilter, Receipt};
use reqwest::{Method, Response, header};
use tokio::time::{Instant, sleep_until, timeout};

use crate::{Client, Error, error::Backoff, http::unexpected};

/// A gateway sends comments on an idle stream, so this much silence means that the connection is dead.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(60);

/// A message that has settled.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Event {
    /// Give it as the filter's `after` to resume behind this event.
    pub id: u64,
    pub receipt: Receipt,
}

/// The messages that settle, in order, with none lost or repeated when the connection breaks.
#[derive(Debug)]
pub struct Events {
    client: Client,
    filter: EventFilter,
    response: Option<Response>,
    frames: Frames,
    backoff: Backoff,
    not_before: Instant,
}

impl Client {
    /// Opens the stream. No message that settles after this returns is missed.
    pub async fn events(&self, filter: &EventFilter) -> Result<Events, Error> {
        let (client, filter, frames, backoff) = (self.clone(), filter.clone(), Frames::default(), Backoff::default());
        let mut events = Events { client, filter, response: None, frames, backoff, not_before: Instant::now() };
        events.connect().await?;
        // The first frame tells where the stream starts. Without it, an early break would lose events.
        while events.filter.after.is_none() {
            let frame = self.in_time(events.frame()).await?;
            events.filter.after = frame.ok_or_else(|| self.transport("the event stream ended at once"))?.id;
        }
        Ok(events)
    }
}

impl Events {
    /// The id to resume from.
    pub fn position(&self) -> u64 {
        self.filter.after.unwrap_or_default()
    }

    /// Waits for the next event. A broken stream is opened again. If that fails the error is returned, and the next
    /// call tries once more after a pause. Dropping the future loses no event.
    ///
    /// Call again only after an error that [is transient](Error::is_transient). The code `pruned` means that the
    /// gateway no longer has the events behind [`Events::position`]. The stream never skips them, so it ends there.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            let event = self.step().await.inspect_err(|error| self.disconnect(error.retry_after()))?;
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    async fn step(&mut self) -> Result<Option<Event>, Error> {
        if self.response.is_none() {
            sleep_until(self.not_before).await;
            self.connect().await?;
        }
        let Some(frame) = self.frame().await? else {
            self.disconnect(None);
            return Ok(None);
        };
        let Some(id) = frame.id.filter(|&id| id > self.position()) else { return Ok(None) };
        let receipt = (frame.name == b"settled").then(|| serde_json::from_slice(&frame.data)).transpose();
        let receipt = receipt.map_err(|error| {
            let detail = format!("event {id} is not a receipt: {error}");
            Error::Unexpected { url: self.client.url().to_owned(), status: 200, detail }
        })?;
        (self.filter.after, self.backoff) = (Some(id), Backoff::default());
        Ok(receipt.map(|receipt| Event { id, receipt }))
    }

    async fn connect(&mut self) -> Result<(), Error> {
        let request = self.client.request(Method::GET, &[&"v1", &"events"]).query(&self.filter);
        let response = self.client.in_time(self.client.open(request)).await?;
        let kind = response.headers().get(header::CONTENT_TYPE);
        if !kind.is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream")) {
            return Err(unexpected(&response)("it is not an event stream".to_owned()));
        }
        self.response = Some(response);
        Ok(())
    }

    fn disconnect(&mut self, asked: Option<Duration>) {
        (self.response, self.frames) = (None, Frames::default());
        self.not_before = Instant::now() + self.backoff.next(asked);
    }

    /// The next whole frame, unless the connection ends first.
    async fn frame(&mut self) -> Result<Option<Frame>, Error> {
        loop {
            if let Some(frame) = self.frames.next() {
                return Ok(Some(frame));
            }
            if self.frames.held_bytes() > self.client.max_response_bytes {
                return Err(Error::TooLarge(self.client.max_response_bytes));
            }
            let Some(response) = &mut self.response else { return Ok(None) };
            let Ok(Ok(Some(chunk))) = timeout(SILENCE_TIMEOUT, response.chunk()).await else { return Ok(None) };
            self.frames.push(&chunk);
        }
    }
}

#[derive(Debug, Default, PartialEq)]
struct Frame {
    id: Option<u64>,
    name: Vec<u8>,
    data: Vec<u8>,
}

/// Cuts bytes into server-sent events.
#[derive(Debug, Default)]
struct Frames {
    bytes: Vec<u8>,
    /// Where in `bytes` the next line starts.
    start: usize,
    /// How far past `start` there is known to be no line end.
    searched: usize,
    frame: Frame,
}

impl Frames {
    fn push(&mut self, chunk: &[u8]) {
        self.bytes.drain(..std::mem::take(&mut self.start));
        self.bytes.extend_from_slice(chunk);
    }

    fn held_bytes(&self) -> usize {
        self.bytes.len() - self.start + self.frame.data.len()
    }

    fn next(&mut self) -> Option<Frame> {
        loop {
            let rest = &self.bytes[self.start..];
            let Some(offset) = rest[self.searched..].iter().position(|&byte| byte == b'\n') else {
                self.searched = rest.len();
                return None;
            };
            let line = &rest[..self.searched + offset];
            (self.start, self.searched) = (self.start + line.len() + 1, 0);
            let mut parts = line.splitn(2, |&byte| byte == b':').map(<[u8]>::trim_ascii);
            match (parts.next()?, parts.next()) {
                (b"", None) => return Some(std::mem::take(&mut self.frame)),
                (b"id", Some(id)) => self.frame.id = str::from_utf8(id).ok().and_then(|id| id.parse().ok()),
                (b"event", Some(name)) => self.frame.name = name.to_vec(),
                (b"data", Some(data)) => self.frame.data.extend(data.iter().chain(b"\n")),
                _ => {}
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_the_same_wherever_the_bytes_are_cut() {
        let bytes = b"id: 4\n\n: idle\nevent: settled\r\nid:5\r\ndata: {\"a\":\r\ndata: 1}\r\n\r\nid: 6\ndata: half";
        for size in 1..bytes.len() {
            let (mut frames, mut seen) = (Frames::default(), Vec::new());
            for chunk in bytes.chunks(size) {
                frames.push(chunk);
                seen.extend(std::iter::from_fn(|| frames.next()));
            }
            let settled = Frame { id: Some(5), name: b"settled".to_vec(), data: b"{\"a\":\n1}\n".to_vec() };
            assert_eq!(seen, [Frame { id: Some(4), ..Frame::default() }, settled]);
        }
    }
}

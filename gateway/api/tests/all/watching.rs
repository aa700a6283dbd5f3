use fastset_models::{Batch, Code, Receipt};
use fastset_protocol::{Certificate, Digest};
use reqwest::Response;

use crate::harness::*;

struct Stream {
    response: Response,
    unread: Vec<u8>,
    last_id: String,
}

impl Stream {
    async fn open(gateway: &Gateway, query: &str, last_id: &str) -> Self {
        let request = gateway.getting(&format!("/v1/events?{query}")).header("Last-Event-ID", last_id);
        let mut stream = Self { response: request.send().await.unwrap(), unread: Vec::new(), last_id: String::new() };
        assert_eq!(stream.response.headers()["content-type"], "text/event-stream");
        assert_eq!(stream.next().await.0, "position");
        stream
    }

    async fn next(&mut self) -> (String, String) {
        loop {
            if let Some(end) = self.unread.windows(2).position(|pair| pair == b"\n\n") {
                let event = String::from_utf8(self.unread.drain(..end + 2).collect()).unwrap();
                let field = |name| event.lines().find_map(|line| line.strip_prefix(name)).unwrap().to_owned();
                self.last_id = field("id: ");
                return (field("event: "), field("data: "));
            }
            self.unread.extend(self.response.chunk().await.unwrap().expect("the stream goes on"));
        }
    }

    async fn settled(&mut self, count: usize) -> Vec<Digest> {
        let mut ids = Vec::new();
        while ids.len() < count {
            if let (name, data) = self.next().await
                && name == "settled"
            {
                ids.push(serde_json::from_str::<Receipt>(&data).unwrap().id);
            }
        }
        ids
    }
}

#[tokio::test]
async fn streams_give_their_topics_messages_in_order_and_resume_after_a_restart() {
    let world = World::new().await;
    let earlier = world.settle(1, &pay(2, 1)).await.id;
    let of_bob = format!("account={}", address(2));
    let (mut all, mut bobs) = (Stream::open(&world, "", "").await, Stream::open(&world, &of_bob, "").await);
    let mut sent = Vec::new();
    for (sender, to) in [(1, 3), (1, 2), (2, 4), (3, 4)] {
        sent.push(world.settle(sender, &pay(to, 1)).await.id);
    }
    assert_eq!(all.settled(4).await, sent);
    assert_eq!(bobs.settled(1).await, sent[1..2]);

    let world = world.restart().await;
    assert_eq!(all.response.chunk().await.unwrap(), None);
    let away = world.settle(5, &pay(2, 1)).await.id;
    let mut bobs = Stream::open(&world, &of_bob, &bobs.last_id).await;
    let back = world.settle(5, &pay(2, 1)).await.id;
    assert_eq!(bobs.settled(3).await, [sent[2], away, back]);
    assert_eq!(Stream::open(&world, "after=0", "").await.settled(2).await, [earlier, sent[0]]);
    world.get("/v1/events?after=99").await.problem(Code::Malformed);
}

#[tokio::test]
async fn a_reader_that_falls_behind_loses_nothing() {
    let world = World::new().await;
    let mut live = Stream::open(&world, "", "").await;
    let padded = format!("true // {}", "x".repeat(20_000));
    let submissions = (0..8).flat_map(|nonce| (1..=10).map(move |sender| (sender, nonce)));
    let submissions = submissions.map(|(sender, nonce)| world.sign_at(sender, nonce, &padded)).collect();
    world.post(&format!("/v1/batches?{PATIENT}&certificates=false"), &Batch { submissions }).await.json();
    let mut history = world.ids("/v1/messages").await;
    history.reverse();
    assert_eq!(live.settled(80).await, history);
    // With no listener left nothing stays in memory, so this one reads from the index.
    let world = world.restart().await;
    assert_eq!(Stream::open(&world, "", "0").await.settled(80).await, history);
}

#[tokio::test]
async fn long_polls_wake_and_certificates_are_cached() {
    let world = World::new().await;
    let submission = world.sign(1, &pay(2, 1)).await;
    let id = submission.message.id();
    let paths = [format!("/v1/messages/{id}/certificate"), format!("/v1/accounts/{}/certificates/0", address(1))];
    for path in &paths {
        let absent = world.get(path).await;
        absent.problem(Code::NotFound);
        assert_eq!(absent.headers["cache-control"], "no-cache");
    }
    let [by_id, by_nonce] = paths.each_ref().map(|path| format!("{path}?{PATIENT}"));
    let started = std::time::Instant::now();
    let (by_id, by_nonce, (), _) =
        tokio::join!(world.get(&by_id), world.get(&by_nonce), world.await_settled(id), async {
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
            world.submit(&submission).await
        });
    assert!(started.elapsed().as_secs() < 59, "a poll was ended by its time-out");
    assert!(by_id.headers["cache-control"].to_str().unwrap().contains("immutable"));
    for (path, reply) in paths.iter().zip([by_id, by_nonce]) {
        assert_eq!(world.network.committee().check(&reply.ok::<Certificate>()), Ok(id));
        let again = |tag| Reply::to(world.getting(path).header("If-None-Match", tag));
        assert_eq!(again(reply.headers["etag"].to_str().unwrap()).await.status, 304);
        assert_eq!(again("\"another\"").await.status, 200);
    }
}

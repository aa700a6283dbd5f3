//! A PostgreSQL server whose connections go silent and are never closed, as after a failover.

use std::{io, path::PathBuf, time::Duration};

use fastset_index::{Follower, Location, Queue, QueueLimits};
use fastset_protocol::Digest;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{UnixListener, UnixStream},
    sync::mpsc,
};

use crate::{follower::TestFollower, place::Place};

const SOCKET: &str = ".s.PGSQL.5432";
const FATAL_ID: Digest = Digest([b'!'; 32]);

/// Passes bytes on until the client asks for [`FATAL_ID`], and from then on nothing.
async fn relay(client: UnixStream, server: PathBuf, silenced: mpsc::UnboundedSender<()>) -> io::Result<()> {
    let (mut from_client, mut to_client) = client.into_split();
    let (mut from_server, mut to_server) = UnixStream::connect(server).await?.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut from_server, &mut to_client).await });
    let mut bytes = Vec::with_capacity(1 << 16);
    while from_client.read_buf(&mut bytes).await? > 0 {
        if bytes.windows(FATAL_ID.0.len()).any(|window| window == FATAL_ID.0) {
            silenced.send(()).unwrap();
            return std::future::pending().await;
        }
        to_server.write_all(&bytes).await?;
        bytes.clear();
    }
    Ok(())
}

#[tokio::test]
async fn connections_that_went_silent_do_not_use_up_the_pool() {
    let place = Place::postgres();
    let direct = place.url().unwrap();
    let (head, server_folder) = direct.split_once("?host=").unwrap();
    let server = PathBuf::from(server_folder).join(SOCKET);
    let listener = UnixListener::bind(place.folder.path().join(SOCKET)).unwrap();
    let (silenced, mut has_silenced) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        loop {
            tokio::spawn(relay(listener.accept().await.unwrap().0, server.clone(), silenced.clone()));
        }
    });
    let url = format!("{head}?host={}", place.folder.path().display());
    let location = Location::Postgres { url, folder: place.folder.path().into() };
    let queue = Queue::open(&location, TestFollower::new(&[]).network(), QueueLimits::default()).await.unwrap();

    let give_up_on_more_reads_than_the_pool_holds = async {
        let mut given_up = 0;
        while given_up < 10 {
            tokio::select! {
                answer = queue.get(&FATAL_ID, 0) => assert!(answer.is_err()),
                _ = has_silenced.recv() => given_up += 1,
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(60), give_up_on_more_reads_than_the_pool_holds).await.unwrap();
    assert_eq!(queue.get(&Digest([0; 32]), 0).await, Ok(None));
}

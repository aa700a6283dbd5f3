//! SIGHUP, which has a server read its certificates again and never ends it.

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use fastset_net::{Authorities, Identity};
use tokio_util::sync::CancellationToken;

/// A terminal may send its signal a moment before it goes.
const TERMINAL_CLOSES_WITHIN: Duration = Duration::from_secs(1);

/// The files that a server reads again.
#[derive(Clone)]
pub struct Certificates {
    pub identity: Option<Identity>,
    pub authorities: Option<Authorities>,
}

impl Certificates {
    fn reload(&self) {
        if let Some(identity) = &self.identity {
            report("the TLS certificate", identity.reload());
        }
        if let Some(authorities) = &self.authorities {
            report("the file of authorities", authorities.reload());
        }
        if self.identity.is_none() && self.authorities.is_none() {
            tracing::info!("SIGHUP: there is no certificate to reload");
        }
    }
}

fn report(what: &str, outcome: Result<(), fastset_net::Error>) {
    match outcome {
        Ok(()) => tracing::info!("SIGHUP: reloaded {what}"),
        Err(error) => tracing::error!("SIGHUP: cannot reload {what}, so the old one stays in use: {error}"),
    }
}

/// The hang-ups that the process is sent. One that comes early is kept until the server can act on it.
pub struct Hangups(#[cfg(unix)] tokio::signal::unix::Signal);

impl Hangups {
    /// From now on SIGHUP does not end the process. Call it before anything that takes time.
    pub fn listen() -> io::Result<Self> {
        Ok(Self(
            #[cfg(unix)]
            tokio::signal::unix::signal(tokio::signal::unix::SignalKind::hangup())?,
        ))
    }

    /// Reloads the certificates at each hang-up, for the rest of the process's life.
    pub fn reload(mut self, certificates: Certificates) {
        tokio::spawn(async move {
            loop {
                self.next().await;
                let certificates = certificates.clone();
                tokio::task::spawn_blocking(move || certificates.reload()).await.ok();
            }
        });
    }

    /// Cancels `stop` if the terminal that the process prints to is closed, so that it does not linger unseen with a
    /// port and a folder. Under `nohup` it prints to none.
    pub fn stop_with_terminal(mut self, stop: CancellationToken) {
        // A terminal that has been closed no longer answers as one.
        let has_terminal = || io::stdout().is_terminal() || io::stderr().is_terminal();
        if !has_terminal() {
            return;
        }
        tokio::spawn(async move {
            while has_terminal() {
                self.next().await;
                if has_terminal() {
                    tokio::time::sleep(TERMINAL_CLOSES_WITHIN).await;
                }
            }
            stop.cancel();
        });
    }

    async fn next(&mut self) {
        #[cfg(unix)]
        if self.0.recv().await.is_some() {
            return;
        }
        std::future::pending().await
    }
}

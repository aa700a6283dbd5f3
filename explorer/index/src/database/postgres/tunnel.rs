//! TLS to PostgreSQL under our own check of its certificate.
//!
//! sqlx takes no verifier from its caller, and its own trusts every public authority beside those in `sslrootcert`.
//! With no check of the host's name, any website's certificate would then pass. So sqlx speaks in the clear to a Unix
//! socket in a folder that only this user can enter, and the tunnel carries that to the server.

use std::{
    fs::{DirBuilder, Permissions},
    io,
    os::unix::fs::{DirBuilderExt, PermissionsExt},
    path::Path,
    sync::Arc,
    time::Duration,
};

use rustls::pki_types::ServerName;
use sqlx::postgres::PgConnectOptions;
use tempfile::TempDir;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpStream, UnixListener, UnixStream},
    time::{sleep, timeout},
};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::task::AbortOnDropHandle;

use super::{CONNECTION_TIMEOUT, FIRST_CONNECTION_TIMEOUT, address::Check};

/// PostgreSQL's `SSLRequest` message: its length, and then a code.
const SSL_REQUEST: [u8; 8] = [0, 0, 0, 8, 0x04, 0xd2, 0x16, 0x2f];
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const SOCKET_CHECK_EVERY: Duration = Duration::from_secs(1);

/// A local socket that leads to one server. It takes connections until it is dropped.
pub(in crate::database) struct Tunnel {
    folder: TempDir,
    _accepting: AbortOnDropHandle<()>,
}

/// The far end of a tunnel.
struct Target {
    host: String,
    port: u16,
    check: Check,
}

impl Tunnel {
    pub(super) fn open(options: &PgConnectOptions, check: Check) -> io::Result<Self> {
        let host = options.get_host().trim_matches(['[', ']']).to_owned();
        let target = Arc::new(Target { host, port: options.get_port(), check });
        let folder =
            tempfile::Builder::new().prefix("fastset-").permissions(Permissions::from_mode(0o700)).tempdir()?;
        // A client finds a server's socket by this name.
        let path = folder.path().join(format!(".s.PGSQL.{}", target.port));
        let mut listener = UnixListener::bind(&path)?;
        let accepting = tokio::spawn(async move {
            loop {
                match timeout(SOCKET_CHECK_EVERY, listener.accept()).await {
                    Ok(Ok((client, _))) => drop(tokio::spawn(target.clone().carry(client))),
                    Ok(Err(_)) => sleep(ACCEPT_PAUSE).await,
                    Err(_) if path.exists() => {}
                    Err(_) => listener = bind_again(&path).unwrap_or(listener),
                }
            }
        });
        Ok(Self { folder, _accepting: AbortOnDropHandle::new(accepting) })
    }

    /// The folder that holds the socket.
    pub(super) fn folder(&self) -> &Path {
        self.folder.path()
    }
}

/// Whatever cleans the folder for temporary files may remove the socket, and its folder too.
fn bind_again(path: &Path) -> io::Result<UnixListener> {
    path.parent().map_or(Ok(()), |folder| DirBuilder::new().recursive(true).mode(0o700).create(folder))?;
    UnixListener::bind(path)
}

impl Target {
    /// Serves one connection until either side ends it, so a silent server cannot keep it open.
    async fn carry(self: Arc<Self>, mut client: UnixStream) -> io::Result<()> {
        let server = match timeout(FIRST_CONNECTION_TIMEOUT, self.connect()).await? {
            Ok(server) => server,
            Err(error) => return timeout(CONNECTION_TIMEOUT, refuse(client, &error)).await?,
        };
        let (mut from_client, mut to_client) = client.split();
        let (mut from_server, mut to_server) = tokio::io::split(server);
        tokio::select! {
            sent = tokio::io::copy(&mut from_client, &mut to_server) => sent.map(drop),
            received = tokio::io::copy(&mut from_server, &mut to_client) => received.map(drop),
        }
    }

    async fn connect(&self) -> io::Result<TlsStream<TcpStream>> {
        let check = self.check.clone();
        let config = tokio::task::spawn_blocking(move || check.client_config()).await??;
        let name = ServerName::try_from(self.host.clone()).map_err(io::Error::other)?;
        let mut socket =
            TcpStream::connect((self.check.host_address.as_deref().unwrap_or(&self.host), self.port)).await?;
        socket.set_nodelay(true)?;
        socket.write_all(&SSL_REQUEST).await?;
        if socket.read_u8().await? != b'S' {
            return Err(io::Error::other("the server does not offer TLS"));
        }
        let handshake = TlsConnector::from(Arc::new(config)).connect(name, socket).await;
        handshake.map_err(|error| match error.get_ref().and_then(|inner| inner.downcast_ref()) {
            Some(rustls::Error::InvalidCertificate(why)) => {
                io::Error::other(format!("its certificate fails the check against sslrootcert: {why}"))
            }
            _ => error,
        })
    }
}

/// Gives the cause as a server's `ErrorResponse`, which sqlx hands on to whoever wanted the connection.
async fn refuse(mut client: UnixStream, cause: &io::Error) -> io::Result<()> {
    // Its fields are the severity, the code for "cannot connect", and the message.
    let fields = format!("SFATAL\0C08001\0M{}\0\0", cause.to_string().replace('\0', ""));
    client.write_u8(b'E').await?;
    client.write_u32((size_of::<u32>() + fields.len()) as u32).await?;
    client.write_all(fields.as_bytes()).await?;
    // Closing first would fail the client's greeting, and it would never read the cause.
    tokio::io::copy(&mut client, &mut tokio::io::sink()).await.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_socket_that_is_cleaned_away_comes_back_in_a_private_folder() {
        let check = Check {
            authorities: "no-such-file.pem".to_owned(),
            needs_name: false,
            client_certificate: None,
            client_key: None,
            host_address: None,
        };
        let tunnel = Tunnel::open(&PgConnectOptions::new().host("127.0.0.1").port(1), check).unwrap();
        std::fs::remove_dir_all(tunnel.folder()).unwrap();

        let reconnect = async {
            loop {
                match UnixStream::connect(tunnel.folder().join(".s.PGSQL.1")).await {
                    Ok(client) => break client,
                    Err(_) => sleep(ACCEPT_PAUSE).await,
                }
            }
        };
        let mut client = timeout(Duration::from_secs(60), reconnect).await.expect("the socket comes back");
        assert_eq!(client.read_u8().await.unwrap(), b'E', "the tunnel answers, with why it cannot check a server");
        assert_eq!(tunnel.folder().metadata().unwrap().permissions().mode() & 0o777, 0o700);
    }
}

//! Certificates and keys from PEM files.

use std::{
    fmt::Display,
    fs::File,
    io::Read,
    path::{Path, PathBuf},
    sync::{Arc, LazyLock},
};

use parking_lot::RwLock;
use rustls::{
    ClientConfig, ConfigBuilder, RootCertStore, ServerConfig, WantsVerifier,
    crypto::{CryptoProvider, ring},
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use tokio_rustls::TlsAcceptor;

use crate::Error;

const MAX_PEM_BYTES: u64 = 4 << 20;

/// A server's certificate chain and private key. Clones share them.
#[derive(Clone)]
pub struct Identity {
    chain: PathBuf,
    key: PathBuf,
    acceptor: Arc<RwLock<TlsAcceptor>>,
}

impl Identity {
    /// Reads two PEM files, and checks that the key belongs to the first certificate of the chain.
    pub fn from_files(chain: &Path, key: &Path) -> Result<Self, Error> {
        let acceptor = Arc::new(RwLock::new(Self::read(chain, key)?));
        Ok(Self { chain: chain.to_owned(), key: key.to_owned(), acceptor })
    }

    /// Reads the files again, for the connections that are made from now on. After an error nothing has changed.
    pub fn reload(&self) -> Result<(), Error> {
        let renewed = Self::read(&self.chain, &self.key)?;
        *self.acceptor.write() = renewed;
        Ok(())
    }

    pub(crate) fn acceptor(&self) -> TlsAcceptor {
        self.acceptor.read().clone()
    }

    fn read(chain: &Path, key: &Path) -> Result<TlsAcceptor, Error> {
        let certificates = read_certificates(chain)?;
        let secret = PrivateKeyDer::from_pem_slice(read_pem(key)?.as_bytes());
        let secret = secret.map_err(|_| unusable(key, "it holds no unencrypted private key in PEM form"))?;
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret));
        let mismatch =
            |error| unusable(key, format!("it does not go with the certificate {}: {error}", chain.display()));
        let mut config = config.map_err(mismatch)?;
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        Ok(TlsAcceptor::from(Arc::new(config)))
    }
}

/// The system's authorities and those in the file. A system with none can still use plain HTTP.
pub(crate) fn roots(extra_authorities: Option<&Path>) -> Result<RootCertStore, Error> {
    static SYSTEM: LazyLock<RootCertStore> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    });
    let mut roots = SYSTEM.clone();
    if let Some(path) = extra_authorities {
        read_certificates(path)?.into_iter().try_for_each(|root| roots.add(root)).map_err(|why| unusable(path, why))?;
    }
    Ok(roots)
}

pub(crate) fn client_config_builder() -> ConfigBuilder<ClientConfig, WantsVerifier> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    builder.expect("ring supports the default versions")
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
pub(crate) fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Error> {
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect();
    let certificates = certificates.map_err(|error| unusable(path, error))?;
    if certificates.is_empty() {
        return Err(unusable(path, "it holds no certificate in PEM form"));
    }
    Ok(certificates)
}

fn read_pem(path: &Path) -> Result<String, Error> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(MAX_PEM_BYTES + 1).read_to_end(&mut bytes));
    if read.map_err(|error| unusable(path, error))? as u64 > MAX_PEM_BYTES {
        return Err(unusable(path, format!("it is larger than {MAX_PEM_BYTES} bytes")));
    }
    let text = fastset_protocol::text::decode(&bytes).map_err(|_| unusable(path, "it is not text in PEM form"))?;
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

pub(crate) fn unusable(path: &Path, reason: impl Display) -> Error {
    Error::Tls { path: path.to_owned(), reason: reason.to_string() }
}

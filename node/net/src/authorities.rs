//! The authorities that a long-lived client trusts.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::RwLock;
use reqwest::ClientBuilder;
use rustls::{
    DigitallySignedStruct, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    pki_types::{CertificateDer, ServerName, UnixTime},
};

use crate::{Error, client, tls};

/// The system's certificate authorities and those in a PEM file, which can be read again. Clones share them.
#[derive(Clone, Debug)]
pub struct Authorities {
    path: PathBuf,
    current: Arc<Current>,
}

impl Authorities {
    /// Reads the file.
    pub fn from_file(path: &Path) -> Result<Self, Error> {
        Ok(Self { path: path.to_owned(), current: Arc::new(Current(RwLock::new(verifier(path)?))) })
    }

    /// Reads the file again, for the connections that are made from now on. After an error nothing has changed.
    pub fn reload(&self) -> Result<(), Error> {
        let renewed = verifier(&self.path)?;
        *self.current.0.write() = renewed;
        Ok(())
    }

    /// As [`client_builder`](crate::client_builder), for a client that follows every reload.
    pub fn client_builder(&self) -> ClientBuilder {
        let config = tls::client_config_builder().dangerous().with_custom_certificate_verifier(self.current.clone());
        client::builder_with(config.with_no_client_auth())
    }
}

fn verifier(path: &Path) -> Result<Arc<WebPkiServerVerifier>, Error> {
    let roots = Arc::new(tls::roots(Some(path))?);
    WebPkiServerVerifier::builder_with_provider(roots, tls::provider()).build().map_err(|why| tls::unusable(path, why))
}

/// Hands every check to rustls's own verifier, as last built.
#[derive(Debug)]
struct Current(RwLock<Arc<WebPkiServerVerifier>>);

impl ServerCertVerifier for Current {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        self.0.read().verify_server_cert(own, intermediates, name, ocsp_response, now)
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.read().verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.0.read().verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.read().supported_verify_schemes()
    }
}

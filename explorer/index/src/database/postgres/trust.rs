//! Checking a server's certificate against one file of authorities, and no others.

use std::{
    fs::File,
    io::{self, Read},
    sync::Arc,
};

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{WebPkiSupportedAlgorithms, ring, verify_tls12_signature, verify_tls13_signature},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::ParsedCertificate,
};

use super::address::{Check, is_inline};

const MAX_PEM_BYTES: u64 = 4 << 20;

impl Check {
    /// Reads the files afresh, so that a renewed one needs no restart.
    pub(super) fn client_config(&self) -> io::Result<ClientConfig> {
        #[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler alone")]
        let provider = Arc::new(ring::default_provider());
        let listed = read_certificates("sslrootcert", &self.authorities)?;
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(listed.iter().cloned());
        let algorithms = provider.signature_verification_algorithms;
        let verifier = Arc::new(Verifier { listed, roots, needs_name: self.needs_name, algorithms });

        let builder = ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let builder = builder.map_err(io::Error::other)?.dangerous().with_custom_certificate_verifier(verifier);
        match (&self.client_certificate, &self.client_key) {
            (None, None) => Ok(builder.with_no_client_auth()),
            (Some(chain), Some(key)) => {
                let key = PrivateKeyDer::from_pem_slice(read_pem("sslkey", key)?.as_bytes());
                let key = key.map_err(|_| unusable("sslkey", "it holds no unencrypted private key in PEM form"))?;
                let chain = read_certificates("sslcert", chain)?;
                builder.with_client_auth_cert(chain, key).map_err(|error| unusable("sslkey", error))
            }
            _ => Err(io::Error::other("sslcert and sslkey must be given together")),
        }
    }
}

fn read_certificates(setting: &str, pem: &str) -> io::Result<Vec<CertificateDer<'static>>> {
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(read_pem(setting, pem)?.as_bytes()).collect();
    let found = found.ok().filter(|certificates| !certificates.is_empty());
    found.ok_or_else(|| unusable(setting, "it holds no certificate in PEM form"))
}

fn read_pem(setting: &str, pem: &str) -> io::Result<String> {
    if is_inline(pem) {
        return Ok(pem.to_owned());
    }
    let mut bytes = Vec::new();
    let read = File::open(pem).and_then(|file| file.take(MAX_PEM_BYTES).read_to_end(&mut bytes));
    read.map_err(|error| unusable(setting, error))?;
    let text = fastset_protocol::text::decode(&bytes).map_err(|_| unusable(setting, "it is not text"))?;
    Ok(text.lines().flat_map(|line| [line.trim(), "\n"]).collect())
}

fn unusable(setting: &str, cause: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("cannot use the file that {setting} names: {cause}"))
}

#[derive(Debug)]
struct Verifier {
    /// The file's certificates as they stand.
    listed: Vec<CertificateDer<'static>>,
    roots: RootCertStore,
    needs_name: bool,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let parsed = ParsedCertificate::try_from(own)?;
        match verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all) {
            // `openssl req -x509` marks a self-signed certificate as an authority's. rustls objects to a server that
            // shows one, once it has checked the dates. libpq takes it if it is in the file.
            Err(Error::InvalidCertificate(CertificateError::Other(_))) if self.listed.contains(own) => {}
            verdict => verdict?,
        }
        if self.needs_name {
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

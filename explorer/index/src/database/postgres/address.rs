//! Reading a `postgres://` URL as libpq would, and speaking of it without giving away a password.

use std::{env, path::Path};

use sqlx::{
    ConnectOptions,
    postgres::{PgConnectOptions, PgSslMode},
};
use url::Url;

use crate::{
    database::cannot_open,
    error::{Error, Result},
};

const SSL_MODE: Setting = Setting { keys: &["sslmode", "ssl-mode"], variable: "PGSSLMODE" };
const AUTHORITIES: Setting = Setting { keys: &["sslrootcert", "ssl-root-cert", "ssl-ca"], variable: "PGSSLROOTCERT" };
const CLIENT_CERTIFICATE: Setting = Setting { keys: &["sslcert", "ssl-cert"], variable: "PGSSLCERT" };
const CLIENT_KEY: Setting = Setting { keys: &["sslkey", "ssl-key"], variable: "PGSSLKEY" };
const HOST_ADDRESS: Setting = Setting { keys: &["hostaddr"], variable: "PGHOSTADDR" };
/// The other parameters that sqlx reads. It would log any but these, with its value.
const OTHER_KEYS: [&str; 8] =
    ["host", "port", "dbname", "user", "password", "application_name", "options", "statement-cache-capacity"];
/// Parameters of libpq that have no effect here. Only these are named in a warning, as others may be a password's tail.
const IGNORED_KEYS: [&str; 8] = [
    "channel_binding",
    "connect_timeout",
    "gssencmode",
    "passfile",
    "sslcrl",
    "sslcrldir",
    "sslpassword",
    "target_session_attrs",
];
/// Where libpq looks for authorities, below the home folder, if none are named.
const DEFAULT_AUTHORITIES: &str = ".postgresql/root.crt";

const URL_FORM: &str = "check its form, and percent-encode any punctuation in its password";

/// Something that the URL or else the environment may give.
struct Setting {
    keys: &'static [&'static str],
    variable: &'static str,
}

impl Setting {
    fn read(&self, url: &Url) -> Option<String> {
        let given = url.query_pairs().filter(|(key, _)| self.keys.contains(&&**key)).last();
        let value = given.map(|(_, value)| value.into_owned()).or_else(|| env::var(self.variable).ok());
        value.filter(|value| !value.is_empty())
    }
}

/// How to check a server against a file of authorities. Each PEM is a path, or else the text itself.
#[derive(Clone)]
#[cfg_attr(not(unix), expect(dead_code, reason = "only the tunnel reads it"))]
pub(super) struct Check {
    pub(super) authorities: String,
    /// Whether the certificate must also name the host.
    pub(super) needs_name: bool,
    pub(super) client_certificate: Option<String>,
    pub(super) client_key: Option<String>,
    /// Where to connect, if not to the host that the certificate names.
    pub(super) host_address: Option<String>,
}

/// A database, and how to reach it. It has no `Debug`, as its options hold the password.
pub(crate) struct ServerAddress {
    pub(super) options: PgConnectOptions,
    pub(super) check: Option<Check>,
    /// What the URL asks for and does not get.
    pub(crate) warnings: Vec<String>,
    /// A slip in the URL may have put some of its password where a name belongs, so no part of it may be shown.
    is_doubtful: bool,
}

impl ServerAddress {
    pub(crate) fn parse(text: &str) -> Result<Self> {
        let url = Url::parse(text).map_err(|cause| bad_url(format!("{cause}: {URL_FORM}")))?;
        if !matches!(url.scheme(), "postgres" | "postgresql") || !url.has_authority() {
            return Err(bad_url("it must start with postgres://"));
        }
        // sqlx's own error would quote the value, and it passes over a bad one in the environment.
        let mode = SSL_MODE.read(&url).map(|mode| mode.parse()).transpose();
        let mode =
            mode.map_err(|_| bad_url("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"))?;

        let mut warnings = Vec::new();
        let mut known = url.clone();
        known.set_query(None);
        for (number, (key, value)) in (1..).zip(url.query_pairs()) {
            if is_known(&key) {
                known.query_pairs_mut().append_pair(&key, &value);
            } else {
                let name = if IGNORED_KEYS.contains(&&*key) { key.into_owned() } else { format!("number {number}") };
                warnings.push(format!("the parameter {name} of the index's URL is not supported, and has no effect"));
            }
        }
        let options = PgConnectOptions::from_url(&known);
        let options = options.map_err(|_| bad_url(format!("a value cannot be read: {URL_FORM}")))?;
        let mut address = Self { is_doubtful: is_doubtful(&url, &options), options, check: None, warnings };
        address.choose_check(&url, mode)?;
        Ok(address)
    }

    /// Applies libpq's rules on when a server's certificate is checked, and against what.
    fn choose_check(&mut self, url: &Url, mode: Option<PgSslMode>) -> Result<()> {
        if self.socket().is_some() {
            self.set_mode(PgSslMode::Disable);
            return Ok(());
        }
        let named = AUTHORITIES.read(url);
        if named.as_deref() == Some("system") {
            if !matches!(mode, None | Some(PgSslMode::VerifyFull)) {
                return Err(bad_url("sslrootcert=system needs sslmode=verify-full"));
            }
            self.options = self.options.clone().ssl_mode(PgSslMode::VerifyFull).ssl_root_cert_from_pem(Vec::new());
            return Ok(());
        }
        let is_missing = named.as_deref().is_some_and(|pem| !is_inline(pem) && !Path::new(pem).exists());
        let mode = mode.unwrap_or_default();
        match (mode, named.clone().or_else(default_authorities)) {
            (PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer, _) if named.is_some() => {
                self.warn("sslrootcert protects nothing without sslmode=require, verify-ca or verify-full");
            }
            (PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer, _) => {}
            (PgSslMode::Require, _) if is_missing => {
                self.warn("the file that sslrootcert names is missing, so the database's certificate is not checked");
            }
            (PgSslMode::VerifyCa, None) => {
                self.warn("sslmode=verify-ca without sslrootcert takes any public certificate: use verify-full");
            }
            (PgSslMode::Require | PgSslMode::VerifyFull, None) => {}
            (_, Some(authorities)) => {
                let needs_name = matches!(mode, PgSslMode::VerifyFull);
                // Where there can be no tunnel, this is the nearest that sqlx comes.
                self.set_mode(if needs_name { PgSslMode::VerifyFull } else { PgSslMode::VerifyCa });
                if !is_inline(&authorities) {
                    self.options = self.options.clone().ssl_root_cert(&authorities);
                }
                self.check = Some(Check {
                    authorities,
                    needs_name,
                    client_certificate: CLIENT_CERTIFICATE.read(url),
                    client_key: CLIENT_KEY.read(url),
                    host_address: HOST_ADDRESS.read(url),
                });
            }
        }
        Ok(())
    }

    fn set_mode(&mut self, mode: PgSslMode) {
        self.options = self.options.clone().ssl_mode(mode);
    }

    fn warn(&mut self, warning: &str) {
        self.warnings.push(warning.to_owned());
    }

    /// The folder of the server's Unix socket, if it is reached through one.
    fn socket(&self) -> Option<&Path> {
        let host = Some(self.options.get_host()).filter(|host| host.starts_with('/'));
        self.options.get_socket().map(|folder| folder.as_path()).or(host.map(Path::new))
    }

    /// The database and its server in words, if they are safe to show.
    pub(crate) fn known_place(&self) -> Option<String> {
        let name = self.options.get_database().unwrap_or(self.options.get_username());
        let host = self.socket().map_or(self.options.get_host().into(), Path::to_string_lossy);
        (!self.is_doubtful).then(|| format!("PostgreSQL database {name} at {host}:{}", self.options.get_port()))
    }

    pub(crate) fn place(&self) -> String {
        self.known_place().unwrap_or_else(|| "a PostgreSQL database".to_owned())
    }

    /// The error for a failed connection. A server's refusal quotes the names that it was given.
    pub(super) fn cannot_connect(&self, cause: impl ToString) -> Error {
        match self.known_place() {
            Some(place) => cannot_open(place, cause),
            None => bad_url(format!("no connection could be made, and it seems to be miswritten: {URL_FORM}")),
        }
    }
}

fn is_known(key: &str) -> bool {
    let settings = [SSL_MODE, AUTHORITIES, CLIENT_CERTIFICATE, CLIENT_KEY, HOST_ADDRESS];
    settings.iter().any(|setting| setting.keys.contains(&key))
        || OTHER_KEYS.contains(&key)
        || key.starts_with("options[")
}

/// Whether a separator is found where only a wrong or unescaped one would have left it.
fn is_doubtful(url: &Url, options: &PgConnectOptions) -> bool {
    let is_odd_parameter = url.query_pairs().any(|(key, value)| match &*key {
        "password" => false,
        "options" => value.to_lowercase().contains("password="),
        _ if is_known(&key) => value.contains('='),
        _ => key.contains('@') || value.contains('@'),
    });
    is_odd_parameter
        || url.fragment().is_some()
        || options.get_database().is_some_and(|name| name.contains(['@', '=', ':']))
        || options.get_username().contains(['=', ':'])
        || options.get_host().contains(['=', '%'])
}

/// Whether a setting holds PEM text, and not the path of a file.
pub(super) fn is_inline(pem: &str) -> bool {
    pem.trim_start().starts_with("-----BEGIN")
}

fn default_authorities() -> Option<String> {
    let path = env::home_dir()?.join(DEFAULT_AUTHORITIES);
    path.exists().then(|| path.to_string_lossy().into_owned())
}

fn bad_url(cause: impl ToString) -> Error {
    cannot_open("the index's URL", cause)
}

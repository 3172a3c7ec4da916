//! Where to connect, and as whom: from the flags, a URL and the environment.

use std::fmt;
use std::io::{self, BufRead, IsTerminal};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;
use std::time::Duration;

use socket2::Domain;

use super::Cli;
use super::format::printable;
use crate::tls::{Connector, ConnectorOptions};
use crate::tools::{Outcome, print_error};

// The comments on the fields are the help text.
#[derive(clap::Args)]
pub struct TlsFlags {
    /// Connect with TLS
    #[arg(long, help_heading = "TLS")]
    tls: bool,
    /// The host name to ask the server for
    #[arg(long, value_name = "HOST", help_heading = "TLS")]
    sni: Option<String>,
    /// The authorities to trust [default: the system's]
    #[arg(long, value_name = "FILE", help_heading = "TLS")]
    cacert: Option<PathBuf>,
    /// A folder of authorities, named as by `openssl rehash`
    #[arg(long, value_name = "FOLDER", help_heading = "TLS")]
    cacertdir: Option<PathBuf>,
    /// The certificate to show
    #[arg(long, value_name = "FILE", requires = "key", help_heading = "TLS")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "cert", help_heading = "TLS")]
    key: Option<PathBuf>,
    /// Trust any certificate
    #[arg(long, help_heading = "TLS")]
    insecure: bool,
}

impl TlsFlags {
    /// Returns `None` unless `--tls` or the URL's scheme asks for TLS.
    fn connector(&self, url: &Url) -> Outcome<Option<Connector>> {
        if !self.tls && !url.tls {
            return Ok(None);
        }
        let options = ConnectorOptions {
            authorities_file: self.cacert.clone(),
            authorities_folder: self.cacertdir.clone(),
            certificate_and_key: self.cert.clone().zip(self.key.clone()),
            trusts_anyone: self.insecure,
        };
        Ok(Some(Connector::new(options)?))
    }
}

#[derive(Clone)]
pub struct Target {
    pub address: Address,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
    pub db: u32,
    pub tls: Option<Connector>,
    pub sni: Option<String>,
    /// The timeout for connecting. Zero is no limit.
    pub timeout: Duration,
    /// Which of a name's addresses to try first.
    pub preferred_family: Option<Domain>,
}

#[derive(Clone)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    fn or_default(host: Option<String>, port: Option<u16>) -> Self {
        Self::Tcp {
            host: host.unwrap_or_else(|| "127.0.0.1".into()),
            port: port.unwrap_or(6379),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Tcp { host, port } if host.contains(':') => {
                write!(out, "[{}]:{port}", printable(host))
            }
            Self::Tcp { host, port } => write!(out, "{}:{port}", printable(host)),
            Self::Unix(path) => write!(out, "{}", path.display()),
        }
    }
}

impl Target {
    /// Combines the flags, the URL and the environment. A flag overrides the same part of the URL.
    pub fn new(cli: &Cli) -> Outcome<Self> {
        let url = cli
            .url
            .as_deref()
            .map(Url::parse)
            .transpose()?
            .unwrap_or_default();
        let tls = cli.tls.connector(&url)?;
        let given = cli
            .password
            .clone()
            .map(OsStringExt::into_vec)
            .or(url.password);
        if given.is_some() && !cli.no_auth_warning {
            print_error(
                "Warning: Using a password with '-a' or '-u' option on the command line interface may not be safe.",
            );
        }
        let password = match cli.askpass {
            true => Some(ask_for_password()?),
            false => given.or_else(password_from_environment),
        };
        let tcp = Address::or_default(cli.host.clone().or(url.host), cli.port.or(url.port));
        let preferred_family = match cli {
            Cli {
                prefers_ipv4: true, ..
            } => Some(Domain::IPV4),
            Cli {
                prefers_ipv6: true, ..
            } => Some(Domain::IPV6),
            _ => None,
        };
        Ok(Self {
            address: cli.socket.clone().map_or(tcp, Address::Unix),
            user: cli.user.clone().map(OsStringExt::into_vec).or(url.user),
            password,
            db: cli.db.or(url.db).unwrap_or(0),
            tls,
            sni: cli.tls.sni.clone(),
            timeout: cli.timeout,
            preferred_family,
        })
    }

    /// The server that a URL names, and the database if the URL has one.
    pub fn from_url(url: &str, flags: &TlsFlags) -> Outcome<(Self, Option<u32>)> {
        let url = Url::parse(url)?;
        let target = Self {
            tls: flags.connector(&url)?,
            address: Address::or_default(url.host, url.port),
            user: url.user,
            password: url.password.or_else(password_from_environment),
            db: url.db.unwrap_or(0),
            sni: flags.sni.clone(),
            timeout: Duration::ZERO,
            preferred_family: None,
        };
        Ok((target, url.db))
    }

    /// The AUTH request that logs in, if there is a password.
    pub fn login(&self) -> Option<Vec<&[u8]>> {
        let password = self.password.as_deref()?;
        let mut words = vec![&b"AUTH"[..]];
        words.extend(self.user.as_deref());
        words.push(password);
        Some(words)
    }
}

fn password_from_environment() -> Option<Vec<u8>> {
    std::env::var_os("REDISCLI_AUTH").map(OsStringExt::into_vec)
}

pub fn ask_for_password() -> io::Result<Vec<u8>> {
    if io::stdin().is_terminal() {
        return Ok(rpassword::prompt_password("Please input password: ")?.into());
    }
    Ok(io::stdin()
        .lock()
        .lines()
        .next()
        .transpose()?
        .unwrap_or_default()
        .into())
}

#[derive(Debug, Default, PartialEq)]
struct Url {
    tls: bool,
    user: Option<Vec<u8>>,
    password: Option<Vec<u8>>,
    host: Option<String>,
    port: Option<u16>,
    db: Option<u32>,
}

impl Url {
    /// Parses a `redis://` URL. An error never repeats the text, which may hold a password.
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once("://").ok_or("Invalid URI scheme")?;
        let tls = match &*scheme.to_lowercase() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return Err("Invalid URI scheme"),
        };
        let (login, rest) = rest.rsplit_once('@').unwrap_or(("", rest));
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        let rest = rest.split('?').next().unwrap_or_default();
        let (address, db) = rest.split_once('/').unwrap_or((rest, ""));
        let (host, port) = address
            .rsplit_once(':')
            .filter(|_| !address.ends_with(']'))
            .unwrap_or((address, ""));
        Ok(Self {
            tls,
            user: present(user).map(percent_decoded).transpose()?,
            password: present(password)
                .or(present(user).and(Some("")))
                .map(percent_decoded)
                .transpose()?,
            host: present(host.trim_matches(['[', ']'])).map(str::to_owned),
            port: present(port)
                .map(str::parse)
                .transpose()
                .map_err(|_| "Invalid port in the URI")?,
            db: present(db)
                .map(str::parse)
                .transpose()
                .map_err(|_| "Invalid database in the URI")?,
        })
    }
}

fn present(part: &str) -> Option<&str> {
    (!part.is_empty()).then_some(part)
}

fn percent_decoded(text: &str) -> Result<Vec<u8>, &'static str> {
    let mut bytes = text.bytes();
    let mut decoded = Vec::new();
    while let Some(byte) = bytes.next() {
        let mut digit = || char::from(bytes.next()?).to_digit(16);
        decoded.push(match byte {
            b'%' => digit()
                .zip(digit())
                .map(|(high, low)| (high * 16 + low) as u8)
                .ok_or("Invalid % in the URI")?,
            _ => byte,
        });
    }
    Ok(decoded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_each_of_its_parts() {
        let whole = Url {
            tls: true,
            user: Some("ann".into()),
            password: Some("p@s:/".into()),
            host: Some("::1".into()),
            port: Some(7),
            db: Some(2),
        };
        assert_eq!(Url::parse("rediss://ann:p%40s:%2f@[::1]:7/2"), Ok(whole));
        assert_eq!(Url::parse("redis://"), Ok(Url::default()));
        for text in ["redis://secret@", "redis://:secret@"] {
            assert_eq!(
                Url::parse(text),
                Ok(Url {
                    password: Some("secret".into()),
                    ..Url::default()
                })
            );
        }
        for bad in [
            "http://a",
            "a",
            "redis://a:70000",
            "redis://a/b",
            "redis://%4@a",
        ] {
            assert!(Url::parse(bad).is_err(), "{bad}");
        }
    }
}

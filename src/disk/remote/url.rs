//! The addresses of remote disks. No error repeats an address, which may have a secret typed in it.

use std::collections::BTreeMap;
use std::fmt;

use crate::text::printable;

pub const ENDPOINT: &str = "endpoint";
pub const REGION: &str = "region";
pub const PROFILE: &str = "profile";
pub const CREDENTIALS: &str = "credentials";
pub const ADDRESSING: &str = "addressing";
pub const S3_FORM: &str = "s3://BUCKET/PREFIX";
pub const SSH_FORM: &str = "ssh://[USER@]HOST[:PORT]/PATH";
const NO_KEYS: &str = "keys belong in the AWS variables or a profile, never in an address";

type Parsed<T> = Result<T, String>;

pub enum Url {
    S3(S3Url),
    Ssh(SshUrl),
}

#[derive(Clone)]
pub struct S3Url {
    pub bucket: String,
    pub prefix: Vec<String>,
    pub parameters: BTreeMap<String, String>,
}

#[derive(Clone)]
pub struct SshUrl {
    pub user: Option<String>,
    /// An IPv6 address has no brackets here.
    pub host: String,
    pub port: Option<u16>,
    /// From the root, or from the user's home if the first is `~`.
    pub path: Vec<String>,
}

impl Url {
    pub fn parse(text: &str) -> Parsed<Self> {
        if printable(text.as_bytes()) != text {
            return Err("the address has a control character in it".into());
        }
        let (scheme, rest) = text.split_once("://").unwrap_or_default();
        match scheme.to_ascii_lowercase().as_str() {
            "s3" => S3Url::parse(rest).map(Self::S3),
            "ssh" => SshUrl::parse(rest).map(Self::Ssh),
            _ => Err(format!(
                "{scheme}:// is not a kind of disk; use a directory, or {}",
                super::foreign::our_spelling(text)
            )),
        }
    }

    pub fn contains(&self, inner: &Self) -> bool {
        match (self, inner) {
            (Self::S3(a), Self::S3(b)) => {
                let same = |name| a.parameters.get(name) == b.parameters.get(name);
                // Without an endpoint in the address, each profile may name its own.
                let same_store =
                    same(ENDPOINT) && (a.parameters.contains_key(ENDPOINT) || same(PROFILE));
                same_store && a.bucket == b.bucket && b.prefix.starts_with(&a.prefix)
            }
            (Self::Ssh(a), Self::Ssh(b)) => {
                let same_root = a.user == b.user || a.path[0] != "~";
                same_root && (&a.host, a.port) == (&b.host, b.port) && b.path.starts_with(&a.path)
            }
            _ => false,
        }
    }
}

impl S3Url {
    fn parse(rest: &str) -> Parsed<Self> {
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        if bucket.contains([':', '@']) {
            return Err(format!(
                "write {S3_FORM}, with ?endpoint=https://HOST for a server; {NO_KEYS}"
            ));
        }
        if !is_word(bucket) {
            return Err(format!(
                "the address has no valid bucket name; write {S3_FORM}"
            ));
        }
        let mut parameters = BTreeMap::new();
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            if parameters
                .insert(name.into(), parameter(name, value)?)
                .is_some()
            {
                return Err(format!("the address gives {name} twice"));
            }
        }
        Ok(Self {
            bucket: bucket.into(),
            prefix: components(prefix)?,
            parameters,
        })
    }
}

fn parameter(name: &str, value: &str) -> Parsed<String> {
    match name {
        ENDPOINT => endpoint(value),
        REGION | PROFILE if is_word(value) => Ok(value.into()),
        REGION | PROFILE => Err(format!("the address has no valid {name} after {name}=")),
        CREDENTIALS if value == "instance" => Ok(value.into()),
        ADDRESSING if ["path", "virtual"].contains(&value) => Ok(value.into()),
        ADDRESSING => Err("write addressing=path or addressing=virtual".into()),
        _ => Err(format!(
            "an S3 address takes only endpoint=, region=, profile=, addressing= and credentials=instance; {NO_KEYS}"
        )),
    }
}

/// Checks the URL of a server, and drops a slash at its end.
pub fn endpoint(text: &str) -> Parsed<String> {
    let valid = text.split_once("://").is_some_and(|(scheme, rest)| {
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        ["http", "https"].contains(&scheme)
            && host_and_port(authority).is_some()
            && path.split('/').all(|part| part.is_empty() || is_word(part))
    });
    if !valid {
        return Err(format!(
            "an endpoint looks like https://HOST[:PORT]; {NO_KEYS}"
        ));
    }
    Ok(text.trim_end_matches('/').into())
}

impl SshUrl {
    fn parse(rest: &str) -> Parsed<Self> {
        let invalid = |what| format!("the address has no valid {what}; write {SSH_FORM}");
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let (user, server) = match authority.rsplit_once('@') {
            Some((user, _)) if user.contains(':') => {
                return Err("an address cannot hold a password; use an ssh key".into());
            }
            Some((user, _)) if !user.split('@').all(is_word) => return Err(invalid("user name")),
            Some((user, server)) => (Some(user.into()), server),
            None => (None, authority),
        };
        let (host, port) = host_and_port(server).ok_or_else(|| invalid("host and port"))?;
        let path = components(path)?;
        if path.is_empty() {
            return Err(invalid("path"));
        }
        Ok(Self {
            user,
            host: host.into(),
            port,
            path,
        })
    }
}

pub fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let (host, rest) = match text.strip_prefix('[') {
        Some(rest) => rest
            .split_once(']')
            .filter(|(host, _)| host.parse::<std::net::Ipv6Addr>().is_ok())?,
        None => Some(text.split_at(text.find(':').unwrap_or(text.len())))
            .filter(|(host, _)| is_word(host))?,
    };
    if rest.is_empty() {
        return Some((host, None));
    }
    let port: std::num::NonZeroU16 = rest.strip_prefix(':')?.parse().ok()?;
    Some((host, Some(port.get())))
}

/// Safe as an argument, in a shell line (ssh's `ProxyCommand` makes one) and in a URL.
pub fn is_word(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    !text.is_empty() && !text.starts_with(['-', '.']) && text.bytes().all(allowed)
}

fn components(path: &str) -> Parsed<Vec<String>> {
    let parts = path.split('/').filter(|part| !["", "."].contains(part));
    parts
        .map(|part| match part {
            ".." => Err("the address has .. in it; give the path without".into()),
            part => Ok(part.into()),
        })
        .collect()
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::S3(url) => {
                write!(f, "s3://{}", url.bucket)?;
                url.prefix
                    .iter()
                    .try_for_each(|part| write!(f, "/{part}"))?;
                let separators = std::iter::once('?').chain(std::iter::repeat('&'));
                (separators.zip(&url.parameters)).try_for_each(|(separator, (name, value))| {
                    write!(f, "{separator}{name}={value}")
                })
            }
            Self::Ssh(url) => {
                f.write_str("ssh://")?;
                url.user.iter().try_for_each(|user| write!(f, "{user}@"))?;
                match url.host.contains(':') {
                    true => write!(f, "[{}]", url.host)?,
                    false => f.write_str(&url.host)?,
                }
                url.port.iter().try_for_each(|port| write!(f, ":{port}"))?;
                write!(f, "/{}", url.path.join("/"))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::disk::remote::{contains, normalise};

    #[test]
    fn a_place_has_one_spelling() {
        for (typed, spelling) in [
            ("S3://b//p/./q/", "s3://b/p/q"),
            ("s3://b/?", "s3://b"),
            (
                "s3://b/é p?region=r&endpoint=http://127.0.0.1:9/",
                "s3://b/é p?endpoint=http://127.0.0.1:9&region=r",
            ),
            (
                "ssh://me@[::1]:022//a b/$(c);/",
                "ssh://me@[::1]:22/a b/$(c);",
            ),
            ("ssh://host/~/-d", "ssh://host/~/-d"),
        ] {
            assert_eq!(normalise(typed).unwrap(), spelling);
            assert_eq!(normalise(spelling).unwrap(), spelling);
        }
    }

    #[test]
    fn options_shell_words_and_secrets_are_refused_and_not_repeated() {
        for typed in [
            "ftp://me:SECRET@host/p",
            "s3://",
            "s3://id:SECRET@b/p",
            "s3://id:SEC/RET@b/p",
            "s3://b/../p",
            "s3://b/p\n",
            "s3://b?secret_key=SECRET",
            "s3://b?credentials=SECRET",
            "s3://b?endpoint=http://id:SECRET@host",
            "s3://b?endpoint=host",
            "s3://b?region=a&region=b",
            "ssh://host",
            "ssh://host:/p",
            "ssh://host:0/p",
            "ssh://host:65536/p",
            "ssh://me:SECRET@host/p",
            "ssh://-V/p",
            "ssh://-V@host/p",
            "ssh://[-V]/p",
            "ssh://a;b/p",
            "ssh://$(a)@host/p",
        ] {
            let error = normalise(typed).expect_err(typed).to_string();
            assert!(!error.contains("SEC"), "{error}");
        }
    }

    #[test]
    fn nesting_is_seen_through_parameters() {
        assert!(contains("s3://b/p?region=r", "s3://b/p/q"));
        assert!(contains("ssh://me@host/p", "ssh://host/p/q"));
        assert!(!contains("s3://b/p", "s3://b/pq"));
        assert!(!contains("s3://b/p?profile=a", "s3://b/p?profile=b"));
        assert!(!contains("s3://b", "s3://b/p?endpoint=https://host"));
        assert!(!contains("ssh://host/p", "ssh://host:2/p"));
    }
}

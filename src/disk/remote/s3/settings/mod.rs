//! A disk's endpoint, region and keys, from its address, the AWS variables and the profile files.
//!
//! Requests go to Amazon only if everything could be read, and nothing names another endpoint.

mod environment;
mod file;
mod process;
mod profile;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::{Certificate, ClientConfigKey, ClientOptions, RetryConfig};

use crate::disk::remote::url::{self, ADDRESSING, CREDENTIALS, ENDPOINT, PROFILE, REGION, S3Url};
use crate::disk::{DiskError, Result};
pub use environment::{Environment, remember_directory};
use file::Setting;
use profile::Profile;

const KEY_NAMES: [(Key, &str); 3] = [
    (Key::AccessKeyId, "aws_access_key_id"),
    (Key::SecretAccessKey, "aws_secret_access_key"),
    (Key::Token, "aws_session_token"),
];
/// Entries of profiles whose keys take a login that only the AWS tools can make.
const LOGINS: [&str; 4] = ["role_arn", "sso_session", "sso_start_url", "login_session"];

pub struct Settings {
    pub builder: AmazonS3Builder,
    /// Where requests go.
    pub endpoint: String,
    /// Nothing names an endpoint, so it is Amazon's.
    pub is_default: bool,
}

/// The places in which a setting may be.
struct Sources<'a> {
    url: &'a S3Url,
    environment: &'a Environment,
    profile: Profile,
    /// A profile in the address is this disk's own, so it comes before the variables.
    is_own_profile: bool,
}

impl Settings {
    pub fn read(url: &S3Url, environment: &Environment) -> Result<Self> {
        let own = url.parameters.get(PROFILE);
        let usual =
            ["aws_profile", "aws_default_profile"].map(|name| environment.variables.get(name));
        let name = own
            .or(usual[0])
            .or(usual[1])
            .map_or("default", String::as_str);
        let sources = Sources {
            url,
            environment,
            profile: Profile::read(name, environment)?,
            is_own_profile: own.is_some(),
        };
        let (region, named) = (sources.region()?, sources.endpoint()?);
        let is_default = named.is_none();
        let mut endpoint = named.unwrap_or_else(|| format!("https://s3.{region}.amazonaws.com"));
        let mut builder = sources.base(&endpoint)?.with_region(region);
        let is_virtual = sources.is_virtual_hosted(&endpoint)?;
        if is_virtual == Some(true) {
            endpoint = endpoint.replacen("://", &format!("://{}.", url.bucket), 1);
        }
        if let Some(is_virtual) = is_virtual {
            builder = builder.with_virtual_hosted_style_request(is_virtual);
        }
        if !is_default {
            builder = builder.with_endpoint(&endpoint);
        }
        Ok(Self {
            builder: sources.with_keys(builder)?,
            endpoint,
            is_default,
        })
    }
}

impl Sources<'_> {
    fn variable(&self, name: &str) -> Option<Setting> {
        Some(Setting {
            value: self.environment.variables.get(name)?.clone(),
            origin: name.to_ascii_uppercase(),
        })
    }

    fn choose(
        &self,
        parameter: &str,
        variables: &[&str],
        entry: Option<&Setting>,
    ) -> Option<Setting> {
        let given = self.url.parameters.get(parameter).map(|value| Setting {
            value: value.clone(),
            origin: "the address".into(),
        });
        given
            .or(entry.filter(|_| self.is_own_profile).cloned())
            .or(variables.iter().find_map(|name| self.variable(name)))
            .or(entry.cloned())
    }

    fn region(&self) -> Result<String> {
        let variables = ["aws_region", "aws_default_region"];
        match self.choose(REGION, &variables, self.profile.get("region")) {
            None => Ok("us-east-1".into()),
            Some(region) if url::is_word(&region.value) => Ok(region.value),
            Some(region) => Err(invalid(&region, "a region looks like eu-west-1")),
        }
    }

    /// `None` for Amazon.
    fn endpoint(&self) -> Result<Option<String>> {
        let variables = ["aws_endpoint_url_s3", "aws_endpoint_url"];
        let chosen = self.choose(ENDPOINT, &variables, self.profile.endpoint());
        let is_certain = self.url.parameters.contains_key(ENDPOINT)
            || self.profile.endpoint().is_some()
            || (chosen.is_some() && !self.is_own_profile);
        match &self.profile.doubt {
            Some(doubt) if !is_certain => return Err(doubt.clone()),
            Some(doubt) => tracing::debug!("going on with the other settings: {doubt}"),
            None => {}
        }
        let check = |it: Setting| url::endpoint(&it.value).map_err(|reason| invalid(&it, &reason));
        chosen.map(check).transpose()
    }

    /// `None` if nothing says.
    fn is_virtual_hosted(&self, endpoint: &str) -> Result<Option<bool>> {
        // A profile that the address does not name was written for some other endpoint than the address's.
        let applies = self.is_own_profile || !self.url.parameters.contains_key(ENDPOINT);
        // No certificate covers a bucket with a dot in its name as a subdomain.
        let can_work = !(self.url.bucket.contains('.') && endpoint.starts_with("https:"));
        let entry = self
            .profile
            .get("s3.addressing_style")
            .filter(|_| applies && can_work);
        let Some(style) = self.choose(ADDRESSING, &[], entry) else {
            return Ok(None);
        };
        let authority = endpoint.split('/').nth(2).unwrap_or_default();
        let is_numeric = url::host_and_port(authority)
            .is_some_and(|(host, _)| host.parse::<std::net::IpAddr>().is_ok());
        match style.value.as_str() {
            "virtual" if is_numeric && self.url.parameters.contains_key(ADDRESSING) => {
                Err(invalid(
                    &style,
                    "addressing=virtual needs an endpoint with a host name, not an IP address",
                ))
            }
            "virtual" => Ok(Some(!is_numeric)),
            "path" => Ok(Some(false)),
            "auto" => Ok(None),
            _ => Err(invalid(&style, "addressing_style is path, virtual or auto")),
        }
    }

    /// Takes the AWS variables that are not about where the disk is or whose it is.
    fn base(&self, endpoint: &str) -> Result<AmazonS3Builder> {
        let is_plain = endpoint.starts_with("http:");
        // Retries and time limits are ours, on a clock that stops when this process does.
        let no_retries = RetryConfig {
            max_retries: 0,
            ..RetryConfig::default()
        };
        let mut options = ClientOptions::new().with_timeout_disabled();
        if !is_plain {
            options = (self.authorities()?.into_iter())
                .fold(options, ClientOptions::with_root_certificate);
        }
        let mut builder = AmazonS3Builder::new()
            .with_client_options(options)
            .with_retry(no_retries);
        for (name, value) in &self.environment.variables {
            match name.parse() {
                Ok(Key::AccessKeyId | Key::SecretAccessKey | Key::Token) => {}
                Ok(Key::Endpoint | Key::S3Endpoint | Key::Region | Key::DefaultRegion) | Err(_) => {
                }
                Ok(key) => builder = builder.with_config(key, value),
            }
        }
        let no_certificates = Key::Client(ClientConfigKey::NoSystemCertificates);
        Ok((builder
            .with_bucket_name(&self.url.bucket)
            .with_allow_http(is_plain))
        .with_config(no_certificates, is_plain.to_string()))
    }

    /// The certificates to trust beside the system's, which the pool's other disks may need.
    fn authorities(&self) -> Result<Vec<Certificate>> {
        let entry = self.profile.get("ca_bundle");
        let Some(bundle) = self.choose("ca_bundle", &["aws_ca_bundle"], entry) else {
            return Ok(Vec::new());
        };
        let path = self.environment.expand(&bundle.value);
        let bytes = profile::read_bytes(&path).map_err(|error| {
            match profile::cannot_read(&path, &error) {
                DiskError::Failed(reason) => invalid(&bundle, &reason),
                shortage => shortage,
            }
        })?;
        let certificates = Certificate::from_pem_bundle(&bytes).ok();
        certificates.filter(|all| !all.is_empty()).ok_or_else(|| {
            let path = profile::shown(&path);
            invalid(
                &bundle,
                &format!("{path} holds no certificates in PEM form"),
            )
        })
    }

    /// A builder without keys asks the instance metadata service, so none is returned unasked.
    fn with_keys(&self, mut builder: AmazonS3Builder) -> Result<AmazonS3Builder> {
        if self.url.parameters.contains_key(CREDENTIALS) {
            return Ok(builder);
        }
        let from_variables = !self.is_own_profile && self.variable(KEY_NAMES[0].1).is_some();
        if let Some(command) = self.profile.get("credential_process")
            && !(from_variables || self.profile.has_stored_key)
        {
            let process = process::Process::new(command, self.environment)?;
            return Ok(builder.with_credentials(Arc::new(process)));
        }
        for (key, name) in KEY_NAMES {
            let setting = match from_variables {
                true => self.variable(name),
                false => self.profile.get(name).cloned(),
            };
            match setting {
                Some(it) if is_key(&it.value) => builder = builder.with_config(key, it.value),
                Some(it) => return Err(invalid(&it, "the key has a character that no key has")),
                None if key == Key::Token => {}
                None => return Err(self.lack_of(name)),
            }
        }
        Ok(builder)
    }

    fn lack_of(&self, key: &str) -> DiskError {
        let login = LOGINS.iter().find_map(|name| self.profile.get(name));
        match (&self.profile.doubt, login) {
            (Some(doubt), _) => doubt.clone(),
            (None, Some(login)) => invalid(
                login,
                "qcfs cannot log in or assume a role; use a profile with credential_process = \
                 aws configure export-credentials --profile NAME",
            ),
            (None, None) if self.is_own_profile => DiskError::Failed(format!(
                "no credentials: the profile has no {key}; add it, or a credential_process"
            )),
            (None, None) => DiskError::Failed(format!(
                "no credentials: {} is not set; set it, or add ?profile=NAME to the address",
                key.to_ascii_uppercase()
            )),
        }
    }
}

fn invalid(setting: &Setting, reason: &str) -> DiskError {
    DiskError::Failed(format!("{}: {reason}", setting.origin))
}

fn is_key(value: &str) -> bool {
    !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_graphic())
}

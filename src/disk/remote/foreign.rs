//! The addresses of scp, rsync, rclone, restic and their like, and how qcfs spells the same places.

use super::url::{S3_FORM, SSH_FORM, Url};

const SSH_SCHEMES: [&str; 5] = ["ssh", "sftp", "scp", "sshfs", "rsync+ssh"];
const S3_SCHEMES: [&str; 5] = ["s3", "s3a", "s3n", "s3+http", "boto3+s3"];
/// Stores that speak S3 at an endpoint of their own.
const STORE_SCHEMES: [&str; 5] = ["b2", "gs", "gcs", "r2", "minio"];

/// The rule of scp and rsync, a colon before any slash; or a share as Windows writes it.
pub fn looks_remote(text: &str) -> bool {
    text.starts_with(r"\\") || text.split('/').next().is_some_and(|it| it.contains(':'))
}

/// What to write for an address of another tool. It repeats only what passes as an address of
/// ours, which has no room for a password.
pub fn our_spelling(text: &str) -> String {
    let valid = |guess: String| Some(Url::parse(&guess).ok()?.to_string());
    let guesses: Vec<String> = guesses(text.trim()).into_iter().filter_map(valid).collect();
    match guesses.is_empty() {
        true => format!("{S3_FORM} or {SSH_FORM}"),
        false => guesses.join(" or "),
    }
}

fn guesses(text: &str) -> Vec<String> {
    // rclone begins with a colon for a remote that is not in its configuration.
    let Some((name, rest)) = text.trim_start_matches(':').split_once(':') else {
        return Vec::new();
    };
    let (scheme, place) = (name.to_ascii_lowercase(), rest.trim_start_matches('/'));
    match scheme.as_str() {
        scheme if S3_SCHEMES.contains(&scheme) => vec![in_bucket(place)],
        "http" | "https" => vec![in_bucket(text)],
        scheme if STORE_SCHEMES.contains(&scheme) => {
            let place = place.replacen(':', "/", 1);
            vec![format!("s3://{place}?endpoint=https://HOST")]
        }
        scheme if SSH_SCHEMES.contains(&scheme) && rest.starts_with('/') => {
            vec![format!("ssh://{place}")]
        }
        scheme if SSH_SCHEMES.contains(&scheme) => Vec::from_iter(on_host(rest)),
        _ if rest.starts_with("//") => Vec::new(),
        _ if name.contains(['@', '.', '[']) || rest.starts_with(['/', '~']) => {
            Vec::from_iter(on_host(text))
        }
        // To scp the name is a host, and to rclone a remote.
        _ => Vec::from_iter(
            on_host(text)
                .into_iter()
                .chain([format!("s3://{rest}?profile={name}")]),
        ),
    }
}

/// From `BUCKET/PREFIX`, with or without a server before it.
fn in_bucket(place: &str) -> String {
    let (scheme, rest) = place.split_once("://").unwrap_or(("https", place));
    let (first, after) = rest.split_once('/').unwrap_or((rest, ""));
    match rest != place || first.starts_with("s3.") || first.contains(':') {
        true => format!("s3://{after}?endpoint={scheme}://{first}"),
        false => format!("s3://{place}"),
    }
}

/// From `[USER@]HOST:PATH`, where a relative path starts at the home directory.
fn on_host(text: &str) -> Option<String> {
    let colon = text.find("]:").map(|at| at + 1).or(text.find(':'))?;
    let (host, path) = (&text[..colon], &text[colon + 1..]);
    // In `user:password@host` the colon is not the one before a path.
    if path.contains(['@', ':']) {
        return None;
    }
    let home = if path.starts_with(['/', '~']) {
        ""
    } else {
        "~/"
    };
    Some(format!("ssh://{host}/{home}{path}"))
}

#[cfg(test)]
mod tests {
    use crate::disk::Address;

    fn refusal(typed: &str) -> String {
        Address::parse(typed.as_ref()).expect_err(typed).to_string()
    }

    #[test]
    fn other_tools_addresses_are_refused_with_our_spelling() {
        for (typed, ours) in [
            ("me@attic:/srv/qcfs", "ssh://me@attic/srv/qcfs"),
            ("me@attic:qcfs", "ssh://me@attic/~/qcfs"),
            ("attic:~/qcfs", "ssh://attic/~/qcfs"),
            ("me@[::1]:/d", "ssh://me@[::1]/d"),
            ("sftp:me@attic:/d", "ssh://me@attic/d"),
            ("sftp://me@attic:22/d", "ssh://me@attic:22/d"),
            ("ssh:/attic/d", "ssh://attic/d"),
            ("s3:backup/d2", "s3://backup/d2"),
            ("S3:/backup/d2", "s3://backup/d2"),
            (" s3://backup/d2", "s3://backup/d2"),
            (":s3:backup/d2", "s3://backup/d2"),
            ("s3a://backup/d2", "s3://backup/d2"),
            (
                "s3:http://nas:9000/b/d",
                "s3://b/d?endpoint=http://nas:9000",
            ),
            (
                "s3:s3.far.invalid/b",
                "s3://b?endpoint=https://s3.far.invalid",
            ),
            ("https://nas/b/d", "s3://b/d?endpoint=https://nas"),
            ("b2:b:d", "s3://b/d?endpoint=https://HOST"),
            ("far:b/d", "ssh://far/~/b/d or s3://b/d?profile=far"),
            ("attic::module", "s3://BUCKET/PREFIX or ssh://"),
            (r"\\nas\share", "s3://BUCKET/PREFIX or ssh://"),
            ("//no-such-nas/share", "s3://BUCKET/PREFIX or ssh://"),
        ] {
            assert!(refusal(typed).contains(ours), "{typed}: {}", refusal(typed));
        }
    }

    #[test]
    fn a_password_is_not_repeated() {
        for typed in [
            "me:SECRET@attic:/d",
            "me:SECRET@attic/d",
            "sftp://me:SECRET@attic/d",
            "s3:id:SECRET@host/b",
            ":s3,secret_access_key=SECRET:b",
        ] {
            assert!(!refusal(typed).contains("SECRET"), "{}", refusal(typed));
        }
    }

    #[test]
    fn a_colon_after_a_slash_is_part_of_a_path() {
        for typed in ["./a:b", "/a:b", "a/b:c", "me@attic", "//usr/a"] {
            assert!(Address::parse(typed.as_ref()).unwrap().path().is_some());
        }
    }
}

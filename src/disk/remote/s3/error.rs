//! A store's errors in the user's words. The text of a reply is never passed on, since it can
//! hold a key id or a session token.

use std::error::Error as _;
use std::{fmt, io};

use object_store::Error;
use object_store::client::{HttpError, HttpErrorKind};

use crate::disk::DiskError;
use crate::disk::remote::child::is_shortage;
use crate::disk::remote::url::is_word;
use crate::text::printable;

const WRONG_KEY: &str = "the store does not accept the key";
const WRONG_REGION: &str = "the bucket is in another region; add ?region=NAME to the address";
/// Codes, and the words of Garage and Backblaze B2, whose code is `AccessDenied`.
const OVER_QUOTA: [&str; 5] = [
    "QuotaExceeded</Code>",
    "<Code>XMinioStorageFull<",
    "<Code>InsufficientCapacity<",
    "quota is reached",
    "storage cap exceeded",
];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Get,
    Put,
    List,
    Delete,
}

/// Whether the same request may yet succeed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retry {
    Never,
    /// A store that is down must not hold up the other disks.
    Briefly,
    /// The store is there, and asks for time.
    UntilDeadline,
}

/// A request that failed.
pub struct Failure {
    pub error: DiskError,
    pub retry: Retry,
    /// Of the reply, if there was one.
    pub status: Option<u16>,
}

impl Failure {
    pub fn new(error: DiskError, retry: Retry) -> Self {
        Self {
            error,
            retry,
            status: None,
        }
    }

    pub fn of(operation: Operation, error: &Error) -> Self {
        if let Some(own) = causes(error).find_map(|cause| cause.downcast_ref::<DiskError>()) {
            return Self::new(own.clone(), Retry::Never);
        }
        if let Some(transport) = causes(error).find_map(|cause| cause.downcast_ref()) {
            return Self::unanswered(error, transport);
        }
        let text = error.to_string();
        let code = between(&text, "<Code>", "</Code>").filter(|code| is_word(code));
        let status_line = between(&text, "status code: ", ":");
        let status = status_line.and_then(|line| line.get(..3)?.parse().ok());
        // As when `AWS_CONDITIONAL_PUT` turns conditional writes off.
        let status = status.or(matches!(error, Error::NotImplemented { .. }).then_some(501));
        let is_full = status == Some(507) || OVER_QUOTA.iter().any(|words| text.contains(words));
        let (error, retry) = match code.or(status_line) {
            Some("NoSuchKey") => (DiskError::NotFound, Retry::Never),
            // Garage tells these from a lack of permission only in words.
            Some("AccessDenied")
                if text.contains("Invalid signature") || text.contains("No such key") =>
            {
                (
                    DiskError::Failed(format!("{WRONG_KEY} (AccessDenied)")),
                    Retry::Never,
                )
            }
            _ if is_full && operation == Operation::Put => (DiskError::Full, Retry::Never),
            Some(detail) => {
                let (reason, retry) = refusal(operation, detail, status);
                (DiskError::Failed(format!("{reason} ({detail})")), retry)
            }
            None if text.contains("redirect without LOCATION") => {
                (DiskError::Failed(WRONG_REGION.into()), Retry::Never)
            }
            None => (DiskError::Failed(innermost(error)), Retry::Never),
        };
        Self {
            error,
            retry,
            status,
        }
    }

    fn unanswered(error: &Error, transport: &HttpError) -> Self {
        let cause = innermost(error);
        let mut system_errors = causes(error).filter_map(|it| it.downcast_ref::<io::Error>());
        if system_errors.any(is_shortage) {
            let text = format!("cannot connect to the store: {cause}");
            Self::new(DiskError::Exhausted(text), Retry::Briefly)
        } else if transport.kind() == HttpErrorKind::Timeout {
            Self::new(DiskError::TimedOut, Retry::Briefly)
        } else if cause.contains("invalid peer certificate") {
            let text = format!(
                "the store is not trusted: {cause}; if an authority of your own signed its \
                 certificate, name that one's file in AWS_CA_BUNDLE"
            );
            Self::new(DiskError::Failed(text), Retry::Never)
        } else {
            let text = format!("cannot reach the store: {cause}");
            Self::new(DiskError::Failed(text), Retry::Briefly)
        }
    }
}

impl From<Failure> for DiskError {
    fn from(failure: Failure) -> Self {
        failure.error
    }
}

/// What an error code or a status means.
fn refusal(operation: Operation, code: &str, status: Option<u16>) -> (String, Retry) {
    let lasting = |reason: &str| (reason.to_owned(), Retry::Never);
    let refused = format!("the store refused to {operation} objects");
    match (code, status) {
        ("NoSuchBucket", _) => lasting("the bucket does not exist"),
        ("InvalidAccessKeyId" | "SignatureDoesNotMatch" | "InvalidToken", _) => lasting(WRONG_KEY),
        ("AccessDenied", _) => lasting(&format!("the key is not allowed to {operation} objects")),
        ("AuthorizationHeaderMalformed", _) => lasting(WRONG_REGION),
        ("InvalidObjectState", _) => lasting(
            "the store has archived an object; restore the disk's objects, \
             and remove the lifecycle rule that archives them",
        ),
        // A request that was signed before this process was paused meets these two once.
        ("ExpiredToken" | "TokenRefreshRequired", _) => {
            ("the key has expired".into(), Retry::Briefly)
        }
        ("RequestTimeTooSkewed", _) => ("this machine's clock is wrong".into(), Retry::Briefly),
        ("SlowDown", _) | (_, Some(429)) => (
            "the store is throttling requests".into(),
            Retry::UntilDeadline,
        ),
        ("RequestTimeout" | "IncompleteBody" | "OperationAborted" | "InternalError", _)
        | ("ConditionalRequestConflict", _)
        | (_, Some(408 | 500 | 502..=504 | 520..=529)) => (
            format!("the store keeps failing to {operation} objects"),
            Retry::UntilDeadline,
        ),
        _ => (refused, Retry::Never),
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Get => "get",
            Self::Put => "put",
            Self::List => "list",
            Self::Delete => "delete",
        })
    }
}

/// Whether the store answered a request for a range with the whole object.
pub fn is_whole_object(error: &Error) -> bool {
    innermost(error).contains("non-partial response")
}

pub fn innermost(error: &Error) -> String {
    let cause = causes(error).last().map(ToString::to_string);
    printable(cause.unwrap_or_else(|| error.to_string()).as_bytes())
}

fn causes(error: &Error) -> impl Iterator<Item = &(dyn std::error::Error + 'static)> {
    std::iter::successors(error.source(), |&cause| cause.source())
}

fn between<'a>(text: &'a str, start: &str, end: &str) -> Option<&'a str> {
    Some(text.split_once(start)?.1.split_once(end)?.0)
}

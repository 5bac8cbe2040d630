//! The ways in which stores are documented, or reported, to differ from the one that the tests run.

use std::time::Instant;

use super::front::Request;

/// Above the size of a root, a lock or a journal record.
pub const LARGE_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug)]
pub enum Profile {
    Plain,
    /// 412 for an `If-Match` in quotes, as older Ceph RGW and DigitalOcean Spaces are reported to give.
    BareETags,
    /// 412 for any `If-Match`.
    BrokenIfMatch,
    /// 501 for any conditional write.
    NoConditionalWrites,
    /// 200 and the whole object for a ranged GET.
    IgnoresRanges,
    /// 501 for `DeleteObjects`.
    NoBatchDelete,
    /// 502 for `DeleteObjects`, as from a proxy that does not pass it on.
    BrokenBatchDelete,
    /// 403 `InvalidObjectState` for the GET of a root.
    ArchivedRoots,
    /// 403 `QuotaExceeded` for each large PUT, whatever is deleted.
    OverQuota,
    /// 403 `QuotaExceeded` for a PUT that would take the disk past this many bytes.
    ByteQuota(usize),
    HangsOnLargePuts,
    /// 503 `SlowDown` for everything.
    SlowDownUntil(Instant),
    /// 400 `RequestTimeout` for the first large PUT.
    RequestTimeoutOnce,
    /// 403 `AccessDenied` for one [`Request::operation`].
    KeyMayNot(&'static str),
}

#[derive(PartialEq, Eq)]
pub enum Action {
    Pass,
    Refuse(u16, &'static str),
    SendWholeObject,
    Hang,
}

impl Profile {
    pub fn decide(
        self,
        request: &Request,
        intercepted: &[Request],
        stored_bytes: impl Fn() -> usize,
    ) -> Action {
        use Action::{Hang, Pass, Refuse, SendWholeObject};
        let (operation, tag) = (request.operation(), request.header("if-match"));
        let is_large_put = operation == "put" && request.body_len >= LARGE_BYTES;
        match self {
            Self::BareETags if tag.is_some_and(|tag| tag.contains('"')) => {
                Refuse(412, "PreconditionFailed")
            }
            Self::BrokenIfMatch if tag.is_some() => Refuse(412, "PreconditionFailed"),
            Self::NoConditionalWrites if tag.or(request.header("if-none-match")).is_some() => {
                Refuse(501, "NotImplemented")
            }
            Self::IgnoresRanges if request.header("range").is_some() => SendWholeObject,
            Self::BrokenBatchDelete if request.method == "POST" => Refuse(502, "BadGateway"),
            Self::NoBatchDelete if request.method == "POST" => Refuse(501, "NotImplemented"),
            Self::ArchivedRoots if operation == "get" && request.target.contains("/root") => {
                Refuse(403, "InvalidObjectState")
            }
            Self::OverQuota if is_large_put => Refuse(403, "QuotaExceeded"),
            Self::ByteQuota(most)
                if operation == "put" && stored_bytes() + request.body_len > most =>
            {
                Refuse(403, "QuotaExceeded")
            }
            Self::HangsOnLargePuts if is_large_put => Hang,
            Self::SlowDownUntil(end) if Instant::now() < end => Refuse(503, "SlowDown"),
            Self::RequestTimeoutOnce if is_large_put && intercepted.is_empty() => {
                Refuse(400, "RequestTimeout")
            }
            Self::KeyMayNot(refused) if operation == refused => Refuse(403, "AccessDenied"),
            _ => Pass,
        }
    }
}
